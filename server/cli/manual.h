// Help and the manual page, written from the table of commands.
#pragma once

#include <string>
#include <string_view>

namespace coppice::cli {

// `name` is a command's, a group's, or empty for the program.
std::string help_for(std::string_view name);

}  // namespace coppice::cli
