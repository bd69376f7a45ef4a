# `cmake --install` installs the program and its documents. The .deb, made by `cpack`, adds the service.
include(GNUInstallDirs)

install(TARGETS coppice)
install(CODE "file(ARCHIVE_CREATE OUTPUT [[${PROJECT_BINARY_DIR}/coppice.1.gz]]
                   PATHS [[${PROJECT_BINARY_DIR}/coppice.1]] FORMAT raw COMPRESSION GZip)")
install(FILES ${PROJECT_BINARY_DIR}/coppice.1.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${PROJECT_BINARY_DIR}/coppice.bash
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME coppice)
install(FILES ${PROJECT_SOURCE_DIR}/config/coppice.schema.json alerts.yml DESTINATION ${CMAKE_INSTALL_DATADIR}/coppice)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ examples DESTINATION ${CMAKE_INSTALL_DOCDIR})

install(FILES coppice.service DESTINATION /lib/systemd/system COMPONENT service EXCLUDE_FROM_ALL)
install(FILES debian/coppice.yaml DESTINATION /etc/coppice COMPONENT service EXCLUDE_FROM_ALL)

set(CPACK_GENERATOR DEB)
set(CPACK_INSTALL_CMAKE_PROJECTS ${PROJECT_BINARY_DIR} coppice ALL / ${PROJECT_BINARY_DIR} coppice service /)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
set(CPACK_PACKAGE_CONTACT "The Coppice project")
set(CPACK_PACKAGE_DIRECTORY ${PROJECT_BINARY_DIR})
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION "Coppice serves the volumes of one pool over iSCSI, as an ordinary process.
It has a command line, an HTTP API and a web page.")
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_DEPENDS adduser)
if(COPPICE_RBD)
  set(CPACK_DEBIAN_PACKAGE_SUGGESTS "librbd1 (>= 16)")
endif()
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA conffiles postinst prerm postrm)
list(TRANSFORM CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA PREPEND ${CMAKE_CURRENT_SOURCE_DIR}/debian/)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
