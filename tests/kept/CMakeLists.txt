coppice_test(kept_test coppice_test_support)
target_compile_definitions(kept_test PRIVATE COPPICE_TESTS_FOLDER="${PROJECT_SOURCE_DIR}/tests")
