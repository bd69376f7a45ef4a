# Builds the engine with a copy of its checkpoint in which safeguards can be switched off. The copy's object file is
# linked in place of the library's.
if(COPPICE_SANITIZE)  # It would be slow, and tell nothing about the real engine.
  return()
endif()
set(original ${PROJECT_SOURCE_DIR}/engine/store/checkpoint.cpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
file(READ ${original} source)

function(mutate from to)
  string(FIND "${source}" "${from}" found)
  if(found EQUAL -1)
    message(FATAL_ERROR "checkpoint.cpp no longer has `${from}`; bring this mutation up to date")
  endif()
  string(REPLACE "${from}" "${to}" changed "${source}")
  set(source "${changed}" PARENT_SCOPE)
endfunction()

set(flush "CO_TRY(co_await store_.journal.flush_all(lock));")
set(finish "co_await store_.space.finish(lock, epoch_);")
mutate("${flush}\n    for (" "if (!mutated(kNoFlushBeforeSuperblock)) ${flush}\n    for (")
mutate("${flush}\n    }" "if (!mutated(kNoFlushAfterSuperblock)) ${flush}\n    }")
mutate("${finish}" "if (!mutated(kReuseAtOnce)) ${finish}")
mutate("const std::function<void()> seal_roots" "if (mutated(kReuseAtOnce)) ${finish}\nconst std::function<void()> seal_roots")
file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/checkpoint.new "#include \"tests/engine/mutants/mutation.h\"\n${source}")
configure_file(${CMAKE_CURRENT_BINARY_DIR}/checkpoint.new checkpoint.cpp COPYONLY)

coppice_test(engine_mutant_test engine_history)
target_sources(engine_mutant_test PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/checkpoint.cpp)
