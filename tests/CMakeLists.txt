find_package(GTest CONFIG REQUIRED)
pkg_check_modules(libiscsi REQUIRED IMPORTED_TARGET libiscsi)
include(GoogleTest)

# Optimising test code costs more build time than it saves.
add_compile_options(-O0)

add_library(test_caps OBJECT caps.cpp)
find_file(FAKETIME libfaketimeMT.so.1 PATHS /usr/lib/${CMAKE_LIBRARY_ARCHITECTURE}/faketime)

# coppice_test(NAME LIBRARY...): one GoogleTest program from every source file in the current folder.
function(coppice_test name)
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_executable(${name} ${sources})
  coppice_unite(${name})
  target_link_libraries(${name} PRIVATE ${ARGN} GTest::gmock GTest::gtest_main)
  if(NOT COPPICE_SANITIZE)  # The sanitizers map terabytes.
    target_link_libraries(${name} PRIVATE test_caps)
  endif()
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST TEST_PREFIX ${name}. PROPERTIES TIMEOUT 600)
endfunction()

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(suite ${suites})
  cmake_path(GET suite PARENT_PATH folder)
  add_subdirectory(${folder})
endforeach()
