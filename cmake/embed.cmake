# coppice_embed(TARGET FUNCTION FOLDER): builds every file below FOLDER into TARGET, which then defines
#
#   const std::map<std::string_view, std::string_view>& coppice::embedded::FUNCTION();
#
# from each file's relative path to its bytes. The build runs this same file as a script to write that source.
if(NOT CMAKE_SCRIPT_MODE_FILE)
  function(coppice_embed target function folder)
    file(GLOB_RECURSE files CONFIGURE_DEPENDS ${folder}/*)
    set(source ${CMAKE_CURRENT_BINARY_DIR}/embedded_${function}.cpp)
    add_custom_command(
      OUTPUT ${source}
      COMMAND ${CMAKE_COMMAND} -Dfunction=${function} -Dfolder=${folder} "-Dfiles=${files}" -Dsource=${source}
              -P ${CMAKE_CURRENT_FUNCTION_LIST_FILE}
      DEPENDS ${files} ${CMAKE_CURRENT_FUNCTION_LIST_FILE}
      COMMENT "Embedding ${folder}"
      VERBATIM)
    target_sources(${target} PRIVATE ${source})
  endfunction()
  return()
endif()

set(entries "")
foreach(file IN LISTS files)
  file(RELATIVE_PATH path ${folder} ${file})
  file(READ ${file} digits HEX)
  string(REGEX REPLACE ".." "\\\\x\\0" bytes "${digits}")
  string(APPEND entries "      {\"${path}\"sv, \"${bytes}\"sv},\n")
endforeach()

file(WRITE ${source} "#include <map>
#include <string_view>

namespace coppice::embedded {

const std::map<std::string_view, std::string_view>& ${function}() {
  using namespace std::string_view_literals;
  static const std::map<std::string_view, std::string_view> files{
${entries}  };
  return files;
}

}  // namespace coppice::embedded
")
