coppice_layer(coppice_server coppice_config coppice_engine coppice_iscsi
              Boost::json Boost::url OpenSSL::SSL PkgConfig::zstd spdlog::spdlog)
target_compile_definitions(coppice_server PUBLIC COPPICE_VERSION="${PROJECT_VERSION}")

add_executable(coppice main.cpp)
target_link_libraries(coppice PRIVATE coppice_server)

include(${PROJECT_SOURCE_DIR}/cmake/embed.cmake)
coppice_embed(coppice_server web_files ${CMAKE_CURRENT_SOURCE_DIR}/web)

# The program writes its own manual page and completion script, from its table of commands.
add_custom_command(TARGET coppice POST_BUILD
                   COMMAND coppice manual > ${PROJECT_BINARY_DIR}/coppice.1
                   COMMAND coppice completion > ${PROJECT_BINARY_DIR}/coppice.bash
                   BYPRODUCTS ${PROJECT_BINARY_DIR}/coppice.1 ${PROJECT_BINARY_DIR}/coppice.bash)
