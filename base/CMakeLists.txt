coppice_layer(coppice_base Boost::headers fmt::fmt Threads::Threads)
# Asio's non-template code is compiled once, in asio.cpp.
target_compile_definitions(coppice_base PUBLIC BOOST_ASIO_SEPARATE_COMPILATION BOOST_ASIO_NO_DEPRECATED)
