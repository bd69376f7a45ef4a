cmake_minimum_required(VERSION 3.25)
project(coppice VERSION 0.1.0 DESCRIPTION "An iSCSI target with thin volumes, snapshots and clones" LANGUAGES CXX)

option(COPPICE_TESTS "Build the tests and the benchmark" OFF)
option(COPPICE_WERROR "Treat compiler warnings as errors" ${COPPICE_TESTS})
option(COPPICE_UNITY "Compile each folder as one translation unit" ON)
set(COPPICE_SANITIZE "" CACHE STRING "A value for -fsanitize=, such as address,undefined")

include(cmake/toolchain.cmake)
include(cmake/libraries.cmake)

# Imports point one way: server -> config, protocol, engine -> base.
add_subdirectory(base)
add_subdirectory(engine)
add_subdirectory(protocol)
add_subdirectory(config)
add_subdirectory(server)
add_subdirectory(deploy)

if(COPPICE_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
