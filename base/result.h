#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <variant>

#include "base/invariant.h"

namespace coppice {

enum class ErrorCode : std::uint8_t {
  kInvalid,      // The request makes no sense as given.
  kNotFound,     // What it names does not exist.
  kExists,       // The name is taken.
  kBusy,         // Something else is using it.
  kOutOfRange,   // Past the end of a disk.
  kReadOnly,     // A snapshot, or a pool opened read-only.
  kMasked,       // The range is hidden from this disk.
  kNoSpace,      // The pool, or the file system under it, is full.
  kCorrupt,      // Stored bytes failed their checksum or make no sense.
  kIo,           // A device or the operating system failed.
  kUnsupported,  // A newer format, or something this build lacks.
  kCancelled,    // Aborted, or shutting down.
};

struct Error {
  // A constructor, because GCC 12 destroys aggregate temporaries twice in some coroutine expressions.
  Error(ErrorCode why, std::string text) : code(why), message(std::move(text)) {}

  ErrorCode code;
  std::string message;  // For a person: what went wrong and, where it helps, what to do next.
};

// An Error for a failed system call: "<what>: <strerror>".
Error system_error(const std::string& what, int number);

// A value, or the reason that there is none.
template <class T>
class [[nodiscard]] Result {
 public:
  template <class U = T>
    requires std::is_convertible_v<U&&, T>
  Result(U&& value) : state_(std::in_place_index<0>, std::forward<U>(value)) {}
  Result(Error error) : state_(std::in_place_index<1>, std::move(error)) {}

  explicit operator bool() const { return state_.index() == 0; }
  T& operator*() & { return *operator->(); }
  const T& operator*() const& { return *operator->(); }
  T&& operator*() && { return std::move(*operator->()); }
  T* operator->() {
    INVARIANT(state_.index() == 0);
    return std::get_if<0>(&state_);
  }
  const T* operator->() const {
    INVARIANT(state_.index() == 0);
    return std::get_if<0>(&state_);
  }
  const Error& error() const {
    INVARIANT(state_.index() == 1);
    return *std::get_if<1>(&state_);
  }

 private:
  std::variant<T, Error> state_;
};

template <>
class [[nodiscard]] Result<void> {
 public:
  Result() = default;
  Result(Error error) : error_(std::move(error)) {}

  explicit operator bool() const { return !error_; }
  const Error& error() const {
    INVARIANT(error_.has_value());
    return *error_;
  }

 private:
  std::optional<Error> error_;
};

using Status = Result<void>;

}  // namespace coppice

// Return the error of a Result, if it has one, from a function (TRY) or a coroutine (CO_TRY).
#define COPPICE_TRY(leave, ...)                \
  do {                                         \
    const auto& try_result = __VA_ARGS__;      \
    if (!try_result) leave try_result.error(); \
  } while (false)
#define TRY(...) COPPICE_TRY(return, __VA_ARGS__)
#define CO_TRY(...) COPPICE_TRY(co_return, __VA_ARGS__)
