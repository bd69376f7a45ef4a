#include "engine/rbd/library.h"

#include <dlfcn.h>
#include <fmt/core.h>

#include <cerrno>

namespace coppice::engine {
namespace {

// The handle also leads to librados, which librbd needs. Neither is ever unloaded.
Result<CephLibrary> load_library() {
  void* handle = dlopen("librbd.so.1", RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) {
    return Error(ErrorCode::kUnsupported, fmt::format("a pool on Ceph needs the package librbd1: {}", dlerror()));
  }
  CephLibrary library;
  const char* missing = nullptr;
  const auto find = [&]<class Function>(Function*& function, const char* name) {
    function = reinterpret_cast<Function*>(dlsym(handle, name));
    if (function == nullptr) missing = name;
  };
#define COPPICE_FIND(name) find(library.name, #name);
  COPPICE_CEPH_FUNCTIONS(COPPICE_FIND)
#undef COPPICE_FIND
  if (missing == nullptr) return library;
  return Error(ErrorCode::kUnsupported, fmt::format("librbd lacks {}; install that of Ceph 16 or later", missing));
}

const Result<CephLibrary>& loaded_library() {
  static const Result<CephLibrary> library = load_library();
  return library;
}

}  // namespace

Status load_ceph() {
  TRY(loaded_library());
  return {};
}

const CephLibrary& ceph() { return *loaded_library(); }

Status ceph_status(std::int64_t result, const std::string& what) {
  if (result >= 0) return {};
  // Ceph's EBLOCKLISTED is this number.
  if (result == -ESHUTDOWN)
    return Error(ErrorCode::kIo, what + ": Ceph has blocklisted this server, as happens at a takeover");
  return Error(ErrorCode::kIo, system_error(what, static_cast<int>(-result)).message);
}

}  // namespace coppice::engine
