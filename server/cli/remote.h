#pragma once

#include <functional>
#include <initializer_list>
#include <memory>
#include <string>

#include "server/api/json.h"
#include "server/http/message.h"

namespace coppice::http {
class Client;
}  // namespace coppice::http

namespace coppice::cli {

namespace json = boost::json;

// Where to find the server. What is empty was not given.
struct Address {
  std::string config_file;
  std::string url;
  std::string token;  // Used only with `url`, so that no token goes to a server that it was not meant for.
  std::string token_file;
  std::string authority_file;
};

// A request's path and query, built of parts that may hold anything.
class Path {
 public:
  // Below /v1/.
  Path(std::initializer_list<std::string> segments);

  Path with(const char* name, const std::string& value) const;
  Path with(const char* name, std::uint64_t value) const { return with(name, std::to_string(value)); }
  const std::string& text() const { return text_; }

 private:
  std::string text_ = "/v1";
};

// The API, as its client. Each call blocks, and stops the command if it is refused.
class Remote {
 public:
  explicit Remote(const Address& address);
  ~Remote();

  json::value get(const Path& path);
  json::value send(const char* method, const Path& path, const json::object& body = {});
  void each_page(const Path& path, const std::function<void(json::array&)>& take);
  // Every page of a list, joined.
  json::value list(const Path& path);

  // Each piece of data that comes in several.
  void each_piece(const Path& path, const std::function<void(const std::string&)>& take);
  std::string get_data(const Path& path);
  void put_data(const Path& path, std::string data);

 private:
  http::Response exchange(http::Request request);
  void each_response(const Path& path, const std::function<void(const http::Response&)>& take);

  std::string token_;
  std::unique_ptr<http::Client> client_;
};

// Stops the command with the message of an API error, and the exit status that goes with its code.
[[noreturn]] void stop_for(api::View error);

}  // namespace coppice::cli
