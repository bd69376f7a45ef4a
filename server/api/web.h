// The web page's files, which are built into the program.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "server/http/message.h"

namespace coppice::api {

// The file of server/web/ at this path, if there is one. No segments stand for index.html.
std::optional<http::Response> web_file(const std::vector<std::string>& segments);

// Tells browsers to run only the page's own files, load nothing from outside, and keep and guess nothing.
void add_browser_rules(http::Response& response);

}  // namespace coppice::api
