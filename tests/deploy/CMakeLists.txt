# Each runs in namespaces of its own, so it can use the default ports and the examples' addresses, and leaves no process.
file(GLOB scripts CONFIGURE_DEPENDS *_test.py)
foreach(script ${scripts})
  cmake_path(GET script STEM name)
  add_test(NAME deploy.${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/isolated $<TARGET_FILE:coppice> ${script})
  set_tests_properties(deploy.${name} PROPERTIES LABELS system TIMEOUT 1800)
endforeach()
