// A Device on an image in a Ceph cluster, which several servers may want and one at a time owns.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "engine/device.h"
#include "engine/types.h"

namespace coppice::engine {

// Where the servers of one image leave word for each other: an object beside the image. Any thread may call it. Every
// call blocks, for as long as the cluster is out of reach.
class RbdBoard {
 public:
  using Reply = std::function<void(const std::string& answer)>;
  // Called on a thread of Ceph's, which it must not hold up. It calls `reply` once, from any thread.
  using Listener = std::function<void(std::string question, Reply reply)>;

  // Short values, by name. "lease" and "fence" are the image's own.
  virtual Result<TextMap> notes() = 0;
  // False if the note is not `expected`, which is empty for a missing one.
  virtual Result<bool> swap_note(const std::string& name, const std::string& expected, const std::string& value) = 0;

  // One long text, empty at first. The note "notice" changes with it.
  virtual Result<std::string> notice() = 0;
  virtual Status post_notice(const std::string& text) = 0;

  // The listener's answer. Fails with kNotFound if none came in time, and then the question may have been heard.
  virtual Result<std::string> ask(const std::string& question, std::chrono::milliseconds patience) = 0;
  // Replaces the listener, or with null ends it. Calling it again mends what a long outage has broken.
  virtual Status listen(Listener listener) = 0;

 protected:
  ~RbdBoard() = default;
};

// It has no cache: a write is durable when it completes. While the cluster is out of reach, calls wait. Destroying it
// blocks, and lets the next owner in at once.
class RbdImage : public Device {
 public:
  struct Bid {
    enum class Outcome : std::uint8_t {
      kWon,
      kOwnerAlive,  // It has renewed its lease since the last bid.
      kUndecided,
    };
    Outcome outcome = Outcome::kUndecided;
    std::string owner;  // The label of the one that has it, or that it was taken from. Empty if there was none.
  };
  static constexpr std::chrono::milliseconds kBidInterval{200};

  // Tries to become the owner, as it must before any I/O. Call it every kBidInterval until it wins, which it does when
  // the last owner has left, or has let its lease run out; that one is then blocklisted. Fails with kBusy, and may be
  // tried again, if some other program has the image's lock. `label` is how other bidders are to name this one.
  // Blocks.
  virtual Result<Bid> bid(const std::string& label) = 0;

  // Whether it is certain that nobody else has owned the image between the winning bid and now. It costs a look at the
  // clock. False may turn true again, unless there is a loss().
  virtual bool leased() const = 0;
  // Why it is no longer the owner. From then on all I/O fails with this.
  virtual std::optional<Error> loss() const = 0;

  virtual RbdBoard& board() = 0;
};

struct RbdOptions {
  std::string pool;
  std::string image;
  std::string ceph_conf;
  std::string ceph_user;                     // Without "client.". Empty for Ceph's default.
  std::optional<std::uint64_t> create_size;  // Make a new image of this size; fails with kExists if there is one.
  std::chrono::milliseconds lease{5000};
};

// Connects to the cluster and finds the image. Fails with kNotFound only if the image is missing, and with kUnsupported
// if this build or this machine lacks librbd. Blocks, for a limited time if the cluster is out of reach.
Result<std::shared_ptr<RbdImage>> open_rbd_image(const RbdOptions& options);

// The name() of an image is this and "POOL/IMAGE".
inline constexpr std::string_view kRbdPrefix = "rbd:";

}  // namespace coppice::engine
