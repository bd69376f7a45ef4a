coppice_layer(coppice_engine coppice_base PkgConfig::uring PkgConfig::xxhash)
