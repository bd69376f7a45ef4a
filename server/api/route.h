// A route is one row and one small coroutine. The dispatcher does the shared work from the row: tokens, limits,
// checking the arguments, retries, the log of changes, and paging links.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/task.h"
#include "server/api/errors.h"
#include "server/api/schema.h"
#include "server/core/service.h"
#include "server/http/message.h"

namespace coppice::replication {
class Links;
class Receiver;
}  // namespace coppice::replication

namespace coppice::api {

class Jobs;
class Transfers;

inline constexpr std::size_t kMaxJsonBody = kMiB;
inline constexpr std::size_t kMaxDataBody = 4 * kMiB;
inline constexpr std::size_t kDefaultPage = 1000;
inline constexpr std::size_t kMaxPage = 10'000;
inline constexpr const char* kJsonType = "application/json";
inline constexpr const char* kDataType = "application/octet-stream";

enum class Access : std::uint8_t { kPublic, kReadOnly, kAdmin };

// One request, checked against its route.
struct Call {
  View operator[](std::string_view name) const { return View(arguments)[name]; }
  std::size_t page_size() const { return (*this)["limit"] ? (*this)["limit"].number() : kDefaultPage; }

  server::Service& service;
  Jobs& jobs;
  Transfers& transfers;
  replication::Receiver& receiver;
  replication::Links& links;
  const bool& stopping;  // Long loops give up once it is set.
  Access access = Access::kPublic;
  json::value arguments;    // From the path, the query and a JSON body, together.
  std::string data;         // Any other body.
  std::string fingerprint;  // The same for a request and its retries. Empty without an Idempotency-Key.
};

struct Reply {
  Reply(json::value value) : body(std::move(value)) {}
  Reply(json::object value) : body(std::move(value)) {}
  Reply(Failure reason) : failure(std::move(reason)) {}
  // `cursor` is the `after` of the next page, or empty on the last.
  Reply(json::array items, std::string cursor) : body(std::move(items)), next(std::move(cursor)) {}
  // For a route that gives something other than JSON.
  static Reply raw(std::string bytes);

  json::value body;
  std::string data;
  std::string next;
  std::optional<Failure> failure;
};

using Answer = Task<Result<Reply>>;

struct Route {
  const char* method;
  const char* path;  // "{name}" stands for one segment.
  const char* id;
  const char* summary;
  Answer (*run)(Call& call);
  Fields parameters;  // Those that the path does not name are in the query.
  Fields body;
  Schema answer;
  http::Code status = http::Code::kOk;
  std::optional<Access> access;  // By default a read-only token may GET, and do nothing else.
  const char* takes = kJsonType;
  const char* gives = kJsonType;

  bool changes() const { return std::string_view(method) != "GET"; }
  bool takes_data() const { return std::string_view(takes) != kJsonType; }
  bool paged() const;
  bool in_path(const Field& parameter) const;
  Access needs() const { return access.value_or(changes() ? Access::kAdmin : Access::kReadOnly); }
};

using Routes = std::vector<Route>;

const Routes& all_routes();

Routes system_routes();
Routes volume_routes();
Routes snapshot_routes();
Routes family_routes();
Routes transfer_routes();
Routes replication_routes();
Routes target_routes();
Routes pool_routes();

// The parameters of a paged list.
Fields paging(Schema cursor);

// Cuts `items`, which were fetched with one to spare, to a page. `view` gives null for an item to leave out.
template <class Item, class ViewOf, class CursorOf>
Reply page_of(const Call& call, const std::vector<Item>& items, ViewOf view, CursorOf cursor) {
  const std::size_t count = std::min(items.size(), call.page_size());
  json::array page;
  for (std::size_t at = 0; at < count; ++at) {
    json::value item = view(items[at]);
    if (!item.is_null()) page.push_back(std::move(item));
  }
  return {std::move(page), count < items.size() ? cursor(items[count - 1]) : std::string()};
}

// A page of a list that is held whole, in the order of `key`, which gives text.
template <class Item, class ViewOf, class KeyOf>
Reply page_of_all(const Call& call, const std::vector<Item>& items, ViewOf view, KeyOf key) {
  const std::string after = call["after"].text();
  std::map<std::string, const Item*> ordered;
  for (const Item& item : items) ordered.emplace(key(item), &item);
  const std::vector<std::pair<std::string, const Item*>> rest(ordered.upper_bound(after), ordered.end());
  return page_of(
      call, rest, [&](const auto& entry) { return view(*entry.second); },
      [](const auto& entry) { return entry.first; });
}

}  // namespace coppice::api
