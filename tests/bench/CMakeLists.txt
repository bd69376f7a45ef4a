add_executable(iscsi-load iscsi_load.cpp)
target_include_directories(iscsi-load PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(iscsi-load PRIVATE PkgConfig::libiscsi)
target_compile_options(iscsi-load PRIVATE -O2)

add_executable(engine-load engine_load.cpp)
target_link_libraries(engine-load PRIVATE coppice_engine)
target_compile_options(engine-load PRIVATE -O2)

add_executable(null-target null_target.cpp)
target_compile_options(null-target PRIVATE -O2)

add_test(NAME bench.smoke COMMAND /usr/bin/python3 -B ${CMAKE_CURRENT_SOURCE_DIR}/smoke_test.py)
set_tests_properties(bench.smoke PROPERTIES LABELS system TIMEOUT 600 ENVIRONMENT BUILD=${PROJECT_BINARY_DIR})
