#include "protocol/iscsi/negotiation.h"

#include <algorithm>
#include <array>

namespace coppice::iscsi {
namespace {

enum class Rule : std::uint8_t {
  kFirstOf,   // The first of their list that is among `choices`.
  kAnd,       // Yes if both say so.
  kOr,        // Yes if either says so.
  kLesser,    // Of the two numbers.
  kGreater,   // Of the two numbers.
  kDeclared,  // Each side states its own number.
  kNoted,     // Needs no answer.
  kRejected,  // Obsolete, or not an initiator's to send here.
};

struct Row {
  std::string_view key;
  Rule rule;
  std::uint32_t ours = 0;
  std::uint32_t least = 0;
  std::uint32_t most = 0;
  std::string_view choices;
  std::uint32_t Parameters::* result = nullptr;
};

constexpr std::uint32_t kLongest = (1U << 24) - 1;

constexpr auto kRows = std::to_array<Row>({
    {.key = "HeaderDigest", .rule = Rule::kFirstOf, .choices = "None,CRC32C", .result = &Parameters::header_digest},
    {.key = "DataDigest", .rule = Rule::kFirstOf, .choices = "None,CRC32C", .result = &Parameters::data_digest},
    {.key = "TaskReporting", .rule = Rule::kFirstOf, .choices = "RFC3720"},
    {.key = "InitialR2T", .rule = Rule::kOr, .ours = 0, .result = &Parameters::initial_r2t},
    {.key = "ImmediateData", .rule = Rule::kAnd, .ours = 1, .result = &Parameters::immediate_data},
    {"MaxRecvDataSegmentLength", Rule::kDeclared, kMaxSegment, 512, kLongest, {}, &Parameters::send_segment},
    {"MaxBurstLength", Rule::kLesser, kMiB, 512, kLongest, {}, &Parameters::max_burst},
    {"FirstBurstLength", Rule::kLesser, 256 * kKiB, 512, kLongest, {}, &Parameters::first_burst},
    {.key = "MaxConnections", .rule = Rule::kLesser, .ours = 1, .least = 1, .most = 65535},
    {.key = "MaxOutstandingR2T", .rule = Rule::kLesser, .ours = 1, .least = 1, .most = 65535},
    {.key = "DefaultTime2Wait", .rule = Rule::kGreater, .ours = 0, .most = 3600},
    {.key = "DefaultTime2Retain", .rule = Rule::kLesser, .ours = 0, .most = 3600},
    {.key = "ErrorRecoveryLevel", .rule = Rule::kLesser, .ours = 0, .most = 2},
    {.key = "iSCSIProtocolLevel", .rule = Rule::kLesser, .ours = 1, .most = 31},
    {.key = "DataPDUInOrder", .rule = Rule::kOr, .ours = 1},
    {.key = "DataSequenceInOrder", .rule = Rule::kOr, .ours = 1},
    {.key = "IFMarker", .rule = Rule::kAnd, .ours = 0},
    {.key = "OFMarker", .rule = Rule::kAnd, .ours = 0},
    {.key = "RDMAExtensions", .rule = Rule::kAnd, .ours = 0},
    {.key = "InitiatorAlias", .rule = Rule::kNoted},
    {.key = "IFMarkInt", .rule = Rule::kRejected},
    {.key = "OFMarkInt", .rule = Rule::kRejected},
    {.key = "SendTargets", .rule = Rule::kRejected},
    {.key = "InitiatorName", .rule = Rule::kRejected},
    {.key = "TargetName", .rule = Rule::kRejected},
    {.key = "SessionType", .rule = Rule::kRejected},
    {.key = "TargetAlias", .rule = Rule::kRejected},
    {.key = "TargetAddress", .rule = Rule::kRejected},
    {.key = "TargetPortalGroupTag", .rule = Rule::kRejected},
});
static_assert(kRows.size() <= 32, "Negotiation::settled_ has a bit for each row");

struct Outcome {
  std::uint32_t result;
  std::string answer;
};

std::optional<Outcome> first_of(std::string_view choices, std::string_view offers) {
  const std::vector<std::string_view> ours = split_list(choices);
  for (const std::string_view offer : split_list(offers)) {
    const auto found = std::ranges::find(ours, offer);
    if (found != ours.end()) return Outcome{static_cast<std::uint32_t>(found - ours.begin()), std::string(offer)};
  }
  return std::nullopt;
}

// Nothing if the offer is unacceptable.
std::optional<Outcome> settle(const Row& row, std::string_view offer) {
  if (row.rule == Rule::kRejected) return std::nullopt;
  if (row.rule == Rule::kFirstOf) return first_of(row.choices, offer);
  if (row.rule == Rule::kAnd || row.rule == Rule::kOr) {
    if (offer != "Yes" && offer != "No") return std::nullopt;
    const bool yes = row.rule == Rule::kAnd ? offer == "Yes" && row.ours != 0 : offer == "Yes" || row.ours != 0;
    return Outcome{yes ? 1U : 0U, yes ? "Yes" : "No"};
  }
  const auto theirs = parse_number(offer);
  if (!theirs || *theirs < row.least || *theirs > row.most) return std::nullopt;
  if (row.rule == Rule::kDeclared) return Outcome{*theirs, std::to_string(row.ours)};
  const std::uint32_t result = row.rule == Rule::kLesser ? std::min(*theirs, row.ours) : std::max(*theirs, row.ours);
  return Outcome{result, std::to_string(result)};
}

}  // namespace

Status Negotiation::answer(Keys& keys, Answer& answer, bool logging_in) {
  for (std::size_t index = 0; index < kRows.size(); ++index) {
    Row row = kRows[index];
    const auto offer = keys.take(row.key);
    if (!offer || row.rule == Rule::kNoted) continue;
    const std::uint32_t bit = 1U << index;
    if (logging_in && (settled_ & bit) != 0) return Error(ErrorCode::kInvalid, "it repeated the key " + quote(row.key));
    settled_ |= bit;

    if (!logging_in && row.rule != Rule::kDeclared) row.rule = Rule::kRejected;
    if (row.result == &Parameters::initial_r2t) row.ours = initial_r2t_ ? 1 : 0;
    if (row.result == &Parameters::send_segment) row.ours = parameters_.receive_segment;
    if (row.result == &Parameters::first_burst) row.ours = std::min(row.ours, parameters_.max_burst);

    const std::optional<Outcome> outcome = settle(row, *offer);
    if (!outcome && row.rule == Rule::kDeclared) {
      return Error(ErrorCode::kInvalid, std::string(row.key) + " cannot be " + quote(*offer));
    }
    if (outcome && row.result != nullptr) parameters_.*row.result = outcome->result;
    answer.add(row.key, outcome ? outcome->answer : "Reject");
  }
  for (const Keys::Pair& unknown : keys.remaining()) answer.add(unknown.key, "NotUnderstood");
  return {};
}

}  // namespace coppice::iscsi
