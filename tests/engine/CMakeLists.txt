coppice_test(engine_test coppice_engine)
# The simulations are the one place where test code is worth optimising.
set_source_files_properties(simulation.cpp model.cpp PROPERTIES COMPILE_OPTIONS -O1)
