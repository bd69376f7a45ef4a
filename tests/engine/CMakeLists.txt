add_library(engine_history STATIC history/history.cpp history/model.cpp history/simulation.cpp history/sweep.cpp
                                  history/workload.cpp)
coppice_unite(engine_history)
target_link_libraries(engine_history PUBLIC coppice_engine PkgConfig::isal)
# The one place where test code is worth optimising.
if(CMAKE_BUILD_TYPE STREQUAL "Release")
  target_compile_options(engine_history PRIVATE -O1)
endif()

coppice_test(engine_test engine_history PkgConfig::zstd)
target_compile_definitions(engine_test PRIVATE COPPICE_KEPT_POOLS="${CMAKE_CURRENT_SOURCE_DIR}/kept")
add_subdirectory(mutants)
