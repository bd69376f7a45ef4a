#include "server/api/errors.h"

#include <algorithm>
#include <array>

namespace coppice::api {
namespace {

using http::Code;

struct ErrorRow {
  ErrorCode error;
  Code status;
  const char* code;
};

constexpr auto kErrors = std::to_array<ErrorRow>({
    {ErrorCode::kInvalid, Code::kBadRequest, "invalid"},
    {ErrorCode::kNotFound, Code::kNotFound, "not_found"},
    {ErrorCode::kExists, Code::kConflict, "exists"},
    {ErrorCode::kBusy, Code::kConflict, "busy"},
    {ErrorCode::kOutOfRange, Code::kBadRequest, "out_of_range"},
    {ErrorCode::kReadOnly, Code::kConflict, "read_only"},
    {ErrorCode::kMasked, Code::kForbidden, "masked"},
    {ErrorCode::kNoSpace, Code::kInsufficientStorage, "no_space"},
    {ErrorCode::kCorrupt, Code::kInternalError, "corrupt"},
    {ErrorCode::kIo, Code::kInternalError, "io"},
    {ErrorCode::kUnsupported, Code::kBadRequest, "unsupported"},
    {ErrorCode::kCancelled, Code::kUnavailable, "cancelled"},
});

const ErrorRow& row_for(ErrorCode error) {
  const auto* row = std::ranges::find(kErrors, error, &ErrorRow::error);
  INVARIANT(row != kErrors.end());
  return *row;
}

}  // namespace

Failure::Failure(const Error& error) : Failure(row_for(error.code).status, row_for(error.code).code, error.message) {}

Failure Failure::of_configuration(const Error& error) {
  if (error.code != ErrorCode::kInvalid) return Failure(error);
  return {Code::kConflict, kInvalidConfiguration, error.message};
}

Schema Failure::schema() {
  using namespace api::schema;
  return object({field("code", text(), "For programs, such as not_found, exists, busy or no_space."),
                 field("message", text(), "For people: the reason, and what to do next.")},
                "Error");
}

json::value Failure::view() const { return json::object{{"code", code}, {"message", message}}; }

http::Response Failure::response() const { return json_response(status, json::object{{"error", view()}}); }

http::Response json_response(Code status, const json::value& body) {
  return {.status = status, .headers = {{"content-type", "application/json"}}, .body = to_json(body) + "\n"};
}

}  // namespace coppice::api
