add_library(coppice_test_support STATIC initiator.cpp process.cpp test_server.cpp verified_load.cpp)
target_link_libraries(coppice_test_support PUBLIC coppice_base Boost::json GTest::gmock PRIVATE PkgConfig::libiscsi)
target_compile_definitions(coppice_test_support PRIVATE COPPICE_PROGRAM="$<TARGET_FILE:coppice>")
add_dependencies(coppice_test_support coppice)
