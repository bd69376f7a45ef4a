add_subdirectory(scsi)
add_subdirectory(iscsi)
