coppice_layer(coppice_iscsi coppice_scsi OpenSSL::Crypto PkgConfig::isal)
