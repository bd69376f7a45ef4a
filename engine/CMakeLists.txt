coppice_layer(coppice_engine coppice_base PkgConfig::uring PkgConfig::xxhash)
# By itself, so that a test can link a mutated copy in its place.
set_source_files_properties(store/checkpoint.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
