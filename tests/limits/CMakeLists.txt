coppice_test(limits_test coppice_test_support raw_initiator)
target_compile_definitions(limits_test PRIVATE COPPICE_FAKETIME="${FAKETIME}")
