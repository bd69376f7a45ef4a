#include "tests/support/verified_load.h"

#include <gtest/gtest.h>

#include "base/bytes.h"

namespace coppice::testing {
namespace {

constexpr std::size_t kPiece = 2048;
constexpr std::size_t kDepth = 8;

}  // namespace

VerifiedLoad::VerifiedLoad(const TestServer& server, Login login, std::uint64_t offset, std::uint64_t seed,
                           std::size_t span)
    : server_(&server),
      login_(std::move(login)),
      offset_(offset),
      seed_(seed),
      pieces_(span / kPiece),
      random_(seed),
      acknowledged_(pieces_),
      unanswered_(pieces_) {}

std::string VerifiedLoad::piece(std::size_t index, std::uint64_t write) const {
  std::string data = write == 0 ? std::string(kPiece, '\0') : noise(kPiece, (seed_ << 44) + write * pieces_ + index);
  return data.replace(0, sizeof write, to_text(bytes_of(write)));
}

std::uint64_t VerifiedLoad::write_in(const std::string& data, std::size_t index) const {
  const auto write = load<std::uint64_t>(to_bytes(data));
  EXPECT_TRUE(data == piece(index, write)) << "wrong bytes at " << offset_ + index * kPiece << ", seed " << seed_;
  return write;
}

void VerifiedLoad::connect() {
  crash_expected_ = false;
  client_ = std::make_unique<LunClient>(*server_, login_);
  const std::string all = client_->read(offset_, pieces_ * kPiece);
  ASSERT_EQ(all.size(), pieces_ * kPiece);
  for (std::size_t index = 0; index < pieces_; ++index) {
    const std::uint64_t found = write_in(all.substr(index * kPiece, kPiece), index);
    if (const std::uint64_t open = std::exchange(unanswered_[index], 0); open != 0 && found == open) {
      acknowledged_[index] = found;
    }
    ASSERT_EQ(found, acknowledged_[index]) << "a write was lost at " << offset_ + index * kPiece << ", seed " << seed_;
  }
}

void VerifiedLoad::start() {
  connect();
  thread_ = std::jthread([this](const std::stop_token& stop) {
    while (!stop.stop_requested() && !::testing::Test::HasFailure() && run_batch()) ++batches_;
  });
}

void VerifiedLoad::stop() {
  thread_ = {};
  client_.reset();
}

void VerifiedLoad::wait_for_progress() const {
  const std::uint64_t goal = batches_ + 3;
  EXPECT_TRUE(wait_until([&] { return batches_ >= goal || ::testing::Test::HasFailure(); }));
}

// The commands of a batch follow each other closely, so that neighbours often share a block.
bool VerifiedLoad::run_batch(bool cut_short) {
  constexpr std::size_t kLongest = 12;
  std::vector<Step> steps;
  std::vector<Request> requests;
  for (std::size_t next = random_() % (pieces_ - kDepth * (kLongest + 1)); steps.size() < kDepth;) {
    const Step step{next, 1 + random_() % kLongest, random_() % 3 == 0 ? 0 : ++writes_};
    next += step.count + random_() % 2;
    std::string data;
    for (std::size_t index = step.first; index < step.first + step.count && step.write != 0; ++index) {
      data += piece(index, step.write);
    }
    const std::uint64_t offset = offset_ + step.first * kPiece;
    requests.push_back(step.write == 0 ? Request::read(offset, step.count * kPiece)
                                       : Request::write(offset, data, random_() % 32 == 0));
    steps.push_back(step);
  }
  if (cut_short) expect_crash();
  std::vector<Answer> answers = client_->send_all(requests, cut_short ? random_() % kDepth : SIZE_MAX);
  for (std::size_t index = 0; index < kDepth; ++index) {
    if (answers[index].outcome.starts_with("06/")) answers[index] = client_->insist(requests[index]);
    take_answer(steps[index], answers[index]);
  }
  if (random_() % 16 == 0) take_answer({}, client_->insist(Request::flush()));
  return client_->connected();
}

void VerifiedLoad::take_answer(const Step& step, const Answer& answer) {
  const std::scoped_lock lock(mutex_);
  if (!answer.good()) {
    EXPECT_EQ(answer.outcome, crash_expected_ ? "lost" : "good") << "on LUN " << login_.lun << ", seed " << seed_;
  }
  for (std::size_t index = step.first; index < step.first + step.count; ++index) {
    if (step.write != 0) {
      (answer.good() ? acknowledged_ : unanswered_)[index] = step.write;
    } else if (answer.good()) {
      ASSERT_EQ(write_in(answer.data.substr((index - step.first) * kPiece, kPiece), index), acknowledged_[index])
          << "stale data at " << offset_ + index * kPiece << ", seed " << seed_;
    }
  }
}

VerifiedLoad::Bounds VerifiedLoad::during(const std::function<void()>& take) const {
  std::unique_lock lock(mutex_);
  Bounds bounds{acknowledged_};
  lock.unlock();
  take();
  bounds.newest = writes_;
  return bounds;
}

void VerifiedLoad::expect_copy(LunClient& copy, const Bounds& bounds) const {
  const std::string all = copy.read(offset_, pieces_ * kPiece);
  ASSERT_EQ(all.size(), pieces_ * kPiece);
  for (std::size_t index = 0; index < pieces_; ++index) {
    const std::uint64_t found = write_in(all.substr(index * kPiece, kPiece), index);
    ASSERT_GE(found, bounds.oldest[index]) << "the copy lacks a write at " << offset_ + index * kPiece;
    ASSERT_LE(found, bounds.newest) << "the copy holds a later write at " << offset_ + index * kPiece;
  }
}

}  // namespace coppice::testing
