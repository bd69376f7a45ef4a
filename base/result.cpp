#include "base/result.h"

#include <cerrno>
#include <system_error>

namespace coppice {

Error system_error(const std::string& what, int number) {
  ErrorCode code = ErrorCode::kIo;
  if (number == ENOSPC || number == EDQUOT) code = ErrorCode::kNoSpace;
  if (number == ENOENT) code = ErrorCode::kNotFound;
  if (number == EEXIST) code = ErrorCode::kExists;
  return {code, what + ": " + std::generic_category().message(number)};
}

}  // namespace coppice
