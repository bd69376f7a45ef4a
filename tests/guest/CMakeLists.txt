# Each test has a network and processes of its own, which end with it.
foreach(name linux boot)
  add_test(NAME guest.${name}
           COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/isolated /usr/bin/python3 -B ${CMAKE_CURRENT_SOURCE_DIR}/${name}_test.py -v)
  set_tests_properties(guest.${name} PROPERTIES LABELS system TIMEOUT 1800 ENVIRONMENT
                       "COPPICE=$<TARGET_FILE:coppice>;GUEST_IMAGE=${PROJECT_BINARY_DIR}/guest-image")
endforeach()

add_test(NAME guest.image COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/make-image ${PROJECT_BINARY_DIR}/guest-image)
set_tests_properties(guest.image PROPERTIES LABELS system TIMEOUT 600 FIXTURES_SETUP guest_image)
# The longest test of all: start it first.
set_tests_properties(guest.linux PROPERTIES FIXTURES_REQUIRED guest_image COST 1000)
