// HTTP/1.1 on a Stream.
#pragma once

#include <cstddef>
#include <memory>
#include <string>

#include "server/http/message.h"
#include "server/http/stream.h"

namespace coppice::http {

inline constexpr std::size_t kMaxHeadSize = 16 * 1024;

// Reads the requests of one connection, each in two steps, so that one can be refused before its body is taken in.
// Both steps fail with kInvalid for a malformed request, kOutOfRange for one that is too large, or as the stream does.
class RequestReader {
 public:
  explicit RequestReader(Stream& stream);
  ~RequestReader();

  Task<Result<Request>> read_head();
  Task<Result<std::string>> read_body(std::size_t limit);

  // Of the request being read: whether any of it has come, and whether all of it has and another may follow.
  bool started() const;
  bool reusable() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

Task<Result<Response>> read_response(Stream& stream, std::size_t body_limit);

// The start line and fields, with the length of the body.
std::string head_of(const Request& request);
std::string head_of(const Response& response);

}  // namespace coppice::http
