coppice_layer(coppice_engine coppice_base PkgConfig::uring PkgConfig::xxhash)
# By itself, so that a test can link a mutated copy in its place.
set_source_files_properties(store/checkpoint.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# Only librbd's header is needed here: the library is loaded when a pool asks for it.
option(COPPICE_RBD "Support pools on Ceph, if librbd's header is found" ON)
find_path(RBD_INCLUDE_DIR rbd/librbd.h)
get_target_property(sources coppice_engine SOURCES)
if(COPPICE_RBD AND RBD_INCLUDE_DIR)
  list(FILTER sources EXCLUDE REGEX "/rbd/absent\\.cpp$")
  target_include_directories(coppice_engine SYSTEM PRIVATE ${RBD_INCLUDE_DIR})
  target_link_libraries(coppice_engine PRIVATE ${CMAKE_DL_LIBS})
else()
  message(STATUS "Building without Ceph")
  set(COPPICE_RBD OFF PARENT_SCOPE)
  list(FILTER sources EXCLUDE REGEX "/engine/rbd/[^/]*$")
  list(APPEND sources rbd/absent.cpp)
endif()
set_target_properties(coppice_engine PROPERTIES SOURCES "${sources}")
