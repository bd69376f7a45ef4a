#include "server/core/device_lock.h"

#include <fcntl.h>
#include <unistd.h>

#include <chrono>
#include <thread>

#include "server/core/log.h"

namespace coppice::server {
namespace {

constexpr std::chrono::milliseconds kPause{50};
constexpr int kTriesIfAttended = 20;  // Enough for a server that was killed a moment ago to be gone.
constexpr int kTries = 600;

// A second lock, which says that a process is alive: no I/O goes through its descriptor, so it ends with the process.
class Presence {
 public:
  explicit Presence(const std::string& path) : file_(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)) {}
  Presence(const Presence&) = delete;
  Presence& operator=(const Presence&) = delete;
  ~Presence() {
    if (file_ >= 0) close(file_);
  }

  // Should this fail, a second server only takes longer to be refused.
  void announce() const { request(F_OFD_SETLK, F_RDLCK); }
  bool of_another() const { return request(F_OFD_GETLK, F_WRLCK) != F_UNLCK; }

 private:
  short request(int command, short type) const {
    struct flock last_byte{.l_type = type, .l_whence = SEEK_SET, .l_start = INT64_MAX - 1, .l_len = 1};
    fcntl(file_, command, &last_byte);
    return last_byte.l_type;
  }

  int file_;
};

struct Attended {
  explicit Attended(const std::string& path) : presence(path) {}

  Presence presence;
  std::shared_ptr<engine::Device> device;
};

}  // namespace

Result<std::shared_ptr<engine::Device>> open_device_patiently(const std::string& path,
                                                              const engine::FileOptions& options) {
  const auto attended = std::make_shared<Attended>(path);
  for (int tries = 1;; ++tries) {
    const Result<std::shared_ptr<engine::Device>> device = engine::open_file_device(path, options);
    if (device) {
      attended->presence.announce();
      attended->device = *device;
      return std::shared_ptr<engine::Device>(attended, device->get());
    }
    if (device.error().code != ErrorCode::kBusy ||
        tries >= (attended->presence.of_another() ? kTriesIfAttended : kTries)) {
      return device.error();
    }
    if (tries == kTriesIfAttended) log_info("waiting for " + path + " to be released");
    std::this_thread::sleep_for(kPause);
  }
}

}  // namespace coppice::server
