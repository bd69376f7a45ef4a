coppice_layer(coppice_server coppice_config coppice_engine coppice_iscsi
              Boost::json Boost::url OpenSSL::SSL spdlog::spdlog)
target_compile_definitions(coppice_server PUBLIC COPPICE_VERSION="${PROJECT_VERSION}")

add_executable(coppice main.cpp)
target_link_libraries(coppice PRIVATE coppice_server)
