if(NOT COPPICE_RBD)
  return()
endif()

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(ceph_test ${sources})
coppice_unite(ceph_test)
target_link_libraries(ceph_test PRIVATE coppice_test_support coppice_engine GTest::gtest_main)
target_compile_definitions(ceph_test PRIVATE COPPICE_FAKETIME="${FAKETIME}")

# Each of these starts a cluster of its own, with a network and processes that end with it.
set(cluster ${CMAKE_CURRENT_SOURCE_DIR}/cluster)
add_test(NAME ceph.install COMMAND ${cluster} --install)
add_test(NAME ceph.pools COMMAND ${cluster} $<TARGET_FILE:ceph_test>)
add_test(NAME ceph.multipath COMMAND ${cluster} /usr/bin/python3 -B ${PROJECT_SOURCE_DIR}/tests/guest/failover_test.py -v)
add_test(NAME ceph.absent COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/absent $<TARGET_FILE:coppice> ${CMAKE_BUILD_TYPE})

set_tests_properties(ceph.install ceph.pools ceph.multipath ceph.absent PROPERTIES LABELS system TIMEOUT 1800)
set_tests_properties(ceph.install PROPERTIES FIXTURES_SETUP ceph)
set_tests_properties(ceph.pools PROPERTIES FIXTURES_REQUIRED ceph COST 500)
set_tests_properties(ceph.multipath PROPERTIES FIXTURES_REQUIRED "ceph;guest_image" COST 500 ENVIRONMENT
                     "COPPICE=$<TARGET_FILE:coppice>;GUEST_IMAGE=${PROJECT_BINARY_DIR}/guest-image")
