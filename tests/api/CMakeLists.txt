coppice_test(api_test coppice_server coppice_test_support)

# These drive the real program, through a client and a JSON Schema checker that owe nothing to its code.
file(GLOB scripts CONFIGURE_DEPENDS *_test.py)
foreach(script ${scripts})
  cmake_path(GET script STEM name)
  add_test(NAME api.${name} COMMAND /usr/bin/python3 -B ${script})
  set_tests_properties(api.${name} PROPERTIES TIMEOUT 600 ENVIRONMENT COPPICE=$<TARGET_FILE:coppice>)
endforeach()

add_test(NAME api.block_devices
         COMMAND ${PROJECT_SOURCE_DIR}/tests/deploy/isolated $<TARGET_FILE:coppice> ${CMAKE_CURRENT_SOURCE_DIR}/block_devices.py)
set_tests_properties(api.block_devices PROPERTIES LABELS system TIMEOUT 600)
