// Keeps text from users and initiators from becoming anything else on its way out.
#pragma once

#include <chrono>
#include <string>
#include <string_view>

#include "base/bytes.h"

namespace coppice::api {

// Replaces each byte that is no part of a UTF-8 character with U+FFFD.
std::string valid_utf8(std::string_view text);
// For a terminal or a log: spells out whatever could move the cursor, end the line or reorder what follows.
std::string printable(std::string_view text);

std::string hex(ConstBytes bytes);
// Thirty-two hexadecimal digits that nobody can guess.
std::string random_id();
// The SHA-256 of `text`, as bytes.
std::string digest(std::string_view text);

// RFC 3339, in UTC, to the second.
std::string format_time(std::chrono::system_clock::time_point time);

}  // namespace coppice::api
