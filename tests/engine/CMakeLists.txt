add_library(engine_history STATIC history/history.cpp history/model.cpp history/simulation.cpp history/workload.cpp)
coppice_unite(engine_history)
target_link_libraries(engine_history PUBLIC coppice_engine)
# The one place where test code is worth optimising.
if(CMAKE_BUILD_TYPE STREQUAL "Release")
  target_compile_options(engine_history PRIVATE -O1)
endif()

coppice_test(engine_test engine_history)
add_subdirectory(mutants)
