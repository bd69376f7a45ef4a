coppice_test(limits_test coppice_test_support raw_initiator)
find_file(FAKETIME libfaketimeMT.so.1 PATHS /usr/lib/${CMAKE_LIBRARY_ARCHITECTURE}/faketime)
target_compile_definitions(limits_test PRIVATE COPPICE_FAKETIME="${FAKETIME}")
