// The one compiled copy of Asio's non-template code.
#include <boost/asio/impl/src.hpp>
