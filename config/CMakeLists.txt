coppice_layer(coppice_config coppice_base yaml-cpp)
