// The one place where the bytes of a file that a person saved become text.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

#include "base/result.h"

namespace coppice::config {

// The whole of a file, or kInvalid if it has more than `limit` bytes. Blocks, but never on a pipe that nobody writes.
Result<std::string> read_file(const std::string& path, std::size_t limit);

// Turns UTF-16 and UTF-32 into UTF-8, drops a byte-order mark, and makes every line end in "\n". Other bytes pass
// through, and a broken UTF-16 or UTF-32 character becomes a byte that is not UTF-8.
std::string decode_text(std::string_view bytes);

bool is_utf8(std::string_view text);
bool has_control_character(std::string_view text);
// With control characters, and bytes that are not UTF-8, written as \xNN.
std::string printable(std::string_view text);

}  // namespace coppice::config
