// Joins a target to libFuzzer. With COPPICE_FUZZ_SEEDS set to a folder, it first writes the target's seeds there.
#include <sanitizer/common_interface_defs.h>

#include <array>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <span>

#include "base/invariant.h"
#include "tests/fuzz/confine.h"
#include "tests/fuzz/target.h"

namespace {

class AbortOnFailure final : public testing::EmptyTestEventListener {
  void OnTestPartResult(const testing::TestPartResult& result) override {
    if (!result.failed()) return;
    std::fflush(stdout);
    std::abort();
  }
};

// Inputs may name files and hosts. They get a fresh temporary folder, and libFuzzer the paths on its command line.
void enter_confinement(std::span<char*> arguments) {
  std::string scratch = std::filesystem::temp_directory_path() / "coppice-fuzz-XXXXXX";
  INVARIANT(mkdtemp(scratch.data()) != nullptr && setenv("TMPDIR", scratch.c_str(), 1) == 0);
  std::vector<std::string> writable{scratch};
  std::vector<std::string> readable{"/proc/self", "/proc/sys/kernel/random/boot_id"};
  for (const std::string_view argument : arguments.subspan(1)) {
    constexpr std::string_view kArtifacts = "-artifact_prefix=";
    if (argument.starts_with(kArtifacts)) writable.emplace_back(argument.substr(kArtifacts.size()));
    (std::filesystem::is_directory(argument) ? writable : readable).emplace_back(argument);
  }
  std::array<char, 256> name{};  // Asking for one starts the symbolizer, while that is still possible.
  __sanitizer_symbolize_pc(__builtin_return_address(0), "%f", name.data(), name.size());
  coppice::fuzz::confine(writable, readable);
}

}  // namespace

extern "C" int LLVMFuzzerInitialize(int* count, char*** arguments) {
  enter_confinement({*arguments, static_cast<std::size_t>(*count)});
  testing::UnitTest::GetInstance()->listeners().Append(new AbortOnFailure);
  if (const char* folder = std::getenv("COPPICE_FUZZ_SEEDS")) {
    int number = 0;
    for (const std::string& seed : coppice::fuzz::seeds()) {
      std::ofstream(std::string(folder) + "/seed-" + std::to_string(++number), std::ios::binary) << seed;
    }
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  coppice::fuzz::check({reinterpret_cast<const char*>(data), size});
  return 0;
}
