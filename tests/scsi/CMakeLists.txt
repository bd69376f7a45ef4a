coppice_test(scsi_test coppice_scsi)
