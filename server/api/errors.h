// The one shape of every refusal and failure: {"error": {"code": ..., "message": ...}}.
#pragma once

#include <string>

#include "server/api/schema.h"
#include "server/http/message.h"

namespace coppice::api {

// The code of a fault in the configuration file, for which the command line exits with 2.
inline constexpr const char* kInvalidConfiguration = "invalid_configuration";

struct Failure {
  Failure(http::Code http_status, std::string name, std::string text)
      : status(http_status), code(std::move(name)), message(std::move(text)) {}
  explicit Failure(const Error& error);

  // For a call that reads the configuration file, where kInvalid is the file's fault and not the request's.
  static Failure of_configuration(const Error& error);
  static Schema schema();

  // What stands under "error".
  json::value view() const;
  http::Response response() const;

  http::Code status;
  std::string code;
  std::string message;
};

http::Response json_response(http::Code status, const json::value& body);

}  // namespace coppice::api
