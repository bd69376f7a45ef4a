// The engine without iSCSI: 4 KiB random I/O at depth 32 on each of some threads, each with a volume of its own.
//   engine-load FILE fill|read|write THREADS SPAN_BYTES SECONDS SEED
// "fill" makes the pool and writes each span once, in order. Prints a line of JSON, as iscsi-load does.
#include <unistd.h>

#include <deque>
#include <string>
#include <thread>

#include "base/buffer.h"
#include "base/event_loop.h"
#include "engine/pool.h"
#include "tests/bench/measurement.h"

namespace coppice::bench {
namespace {

using engine::Pool;

constexpr int kDepth = 32;
constexpr std::uint64_t kPoolPerSpan = 4;

struct Job {
  std::string path;
  bool fill = false;
  bool write = false;
  std::uint64_t threads = 0;
  std::uint64_t span = 0;
  double seconds = 0;
  std::uint64_t seed = 0;

  std::size_t size() const { return fill ? kMiB : 4 * kKiB; }
};

template <class T>
void require(const Result<T>& result) {
  if (result) return;
  std::fprintf(stderr, "engine-load: %s\n", result.error().message.c_str());
  std::_Exit(1);
}

template <class T>
T value_of(Result<T> result) {
  require(result);
  return *std::move(result);
}

// A thread and its volume. The thread runs on until the pool is closed, as the pool demands.
class Worker {
 public:
  Worker(const Job& job, Pool& pool, engine::DiskId volume, std::uint64_t seed)
      : job_(job),
        pool_(pool),
        volume_(volume),
        random_(seed),
        order_(block_order(job.span / job.size(), !job.fill, random_)),
        thread_([this] { loop_.run(); }) {}
  ~Worker() { loop_.stop(); }

  Task<> work(double deadline) {
    const auto streams = [this, deadline]() -> Task<> {
      std::vector<Task<>> running;
      running.reserve(kDepth);
      while (running.size() < kDepth) running.push_back(stream(deadline));
      for (const Task<>& task : running) co_await task;
    };
    co_await call_on(loop_, streams);
  }

  const std::deque<float>& latencies() const { return latencies_; }

 private:
  Task<> stream(double deadline) {
    const Buffer buffer(job_.size());
    make_incompressible(buffer.bytes(), random_);
    do {
      if (job_.fill && issued_ == order_.size()) break;
      const std::uint64_t offset = order_[issued_++ % order_.size()] * job_.size();
      const double began = now();
      if (job_.write) {
        make_unique_blocks(buffer.bytes(), random_);
        require(co_await pool_.write(volume_, offset, buffer.bytes(), engine::Durability::kProcessCrash));
      } else {
        require(co_await pool_.read(volume_, offset, buffer.bytes()));
      }
      latencies_.push_back(static_cast<float>(now() - began));
    } while (job_.fill || now() < deadline);
  }

  const Job& job_;
  Pool& pool_;
  engine::DiskId volume_;
  std::mt19937_64 random_;
  std::vector<std::uint32_t> order_;
  std::uint64_t issued_ = 0;
  std::deque<float> latencies_;
  EventLoop loop_;
  std::jthread thread_;
};

Task<> measure(Pool& pool, std::deque<Worker>& workers, const Job& job) {
  const double cpu_before = cpu_seconds(getpid());
  const double start = now();
  std::vector<Task<>> running;
  running.reserve(workers.size());
  for (Worker& worker : workers) running.push_back(worker.work(start + job.seconds));
  for (const Task<>& task : running) co_await task;
  if (job.write) require(co_await pool.flush());
  const double seconds = now() - start;
  const double cpu = cpu_seconds(getpid()) - cpu_before;

  std::vector<float> latencies;
  for (const Worker& worker : workers) std::ranges::copy(worker.latencies(), std::back_inserter(latencies));
  std::printf("{");
  print_figures(latencies, seconds, cpu);
  std::printf("}\n");
}

Task<> run(const Job& job) {
  engine::FileOptions file;
  if (job.fill) file.create_size = std::max(kPoolPerSpan * job.threads * job.span, kGiB);
  const engine::Devices devices{value_of(engine::open_file_device(job.path, file))};
  const engine::FormatOptions format;
  if (job.fill) require(co_await Pool::format(devices, format));
  const engine::OpenOptions options;
  const std::unique_ptr<Pool> pool = value_of(co_await Pool::open(devices, options));

  std::deque<Worker> workers;
  for (std::uint64_t index = 0; index < job.threads; ++index) {
    const engine::VolumeSpec spec{.name = "disk" + std::to_string(index), .size = job.span};
    if (job.fill) require(co_await pool->create_volume(spec));
    workers.emplace_back(job, *pool, value_of(pool->find(spec.name)).id, job.seed + index);
  }
  co_await measure(*pool, workers, job);
  require(co_await pool->collect());
  require(co_await pool->close());
}

}  // namespace
}  // namespace coppice::bench

int main(int argc, char** argv) {
  using namespace coppice;
  const std::vector<std::string> words(argv, argv + argc);
  const auto number = [&](int index) { return std::strtoull(argv[index], nullptr, 10); };
  if (argc != 7 || (words[2] != "fill" && words[2] != "read" && words[2] != "write") || number(3) == 0 ||
      number(4) < kMiB) {
    std::fputs("usage: engine-load FILE fill|read|write THREADS SPAN_BYTES SECONDS SEED\n", stderr);
    return 2;
  }
  const bench::Job job{.path = words[1],
                       .fill = words[2] == "fill",
                       .write = words[2] != "read",
                       .threads = number(3),
                       .span = number(4),
                       .seconds = std::strtod(argv[5], nullptr),
                       .seed = number(6)};
  EventLoop loop;
  loop.run_until([&] { return bench::run(job); });
}
