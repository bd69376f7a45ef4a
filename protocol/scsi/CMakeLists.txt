coppice_layer(coppice_scsi coppice_base OpenSSL::Crypto)
