// What a fuzz target, tests/fuzz/NAME_fuzz.cpp, defines.
#pragma once

#include <gtest/gtest.h>

#include <string>
#include <string_view>
#include <vector>

namespace coppice::fuzz {

// Inputs to start from. They should reach as deep as real use does.
std::vector<std::string> seeds();

// Runs one input, the same way each time, and states its properties with EXPECT_*: any failure is a finding.
// It can make no socket but a pair, and open files only below std::filesystem::temp_directory_path().
void check(std::string_view input);

}  // namespace coppice::fuzz
