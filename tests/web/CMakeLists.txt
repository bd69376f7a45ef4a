file(GLOB scripts CONFIGURE_DEPENDS *_test.py)
foreach(script ${scripts})
  cmake_path(GET script STEM name)
  add_test(NAME web.${name} COMMAND /usr/bin/python3 -B ${script})
  set_tests_properties(web.${name} PROPERTIES LABELS system TIMEOUT 900
                       ENVIRONMENT "COPPICE=$<TARGET_FILE:coppice>;PYTHONPATH=${PROJECT_SOURCE_DIR}/tests/api")
endforeach()
