coppice_test(config_test coppice_server coppice_test_support)

add_test(NAME config.schema_test COMMAND /usr/bin/python3 -B ${CMAKE_CURRENT_SOURCE_DIR}/schema_test.py)
set_tests_properties(config.schema_test PROPERTIES TIMEOUT 600 ENVIRONMENT COPPICE=$<TARGET_FILE:coppice>)
