// librbd and librados, loaded when they are first needed, so that the program starts on a machine without them.
#pragma once

#include <rbd/librbd.h>

#include "base/result.h"

#define COPPICE_CEPH_FUNCTIONS(F)  \
  F(rados_aio_cancel)              \
  F(rados_aio_create_completion2)  \
  F(rados_aio_is_complete)         \
  F(rados_aio_release)             \
  F(rados_aio_stat)                \
  F(rados_blocklist_add)           \
  F(rados_buffer_free)             \
  F(rados_conf_get)                \
  F(rados_conf_read_file)          \
  F(rados_conf_set)                \
  F(rados_connect)                 \
  F(rados_create)                  \
  F(rados_create_write_op)         \
  F(rados_decode_notify_response)  \
  F(rados_free_notify_response)    \
  F(rados_getaddrs)                \
  F(rados_getxattrs)               \
  F(rados_getxattrs_end)           \
  F(rados_getxattrs_next)          \
  F(rados_ioctx_create)            \
  F(rados_ioctx_destroy)           \
  F(rados_notify2)                 \
  F(rados_notify_ack)              \
  F(rados_read)                    \
  F(rados_release_write_op)        \
  F(rados_shutdown)                \
  F(rados_unwatch2)                \
  F(rados_wait_for_latest_osdmap)  \
  F(rados_watch3)                  \
  F(rados_watch_check)             \
  F(rados_watch_flush)             \
  F(rados_write_op_cmpxattr)       \
  F(rados_write_op_create)         \
  F(rados_write_op_operate)        \
  F(rados_write_op_setxattr)       \
  F(rados_write_op_write_full)     \
  F(rbd_aio_create_completion)     \
  F(rbd_aio_discard)               \
  F(rbd_aio_get_return_value)      \
  F(rbd_aio_read)                  \
  F(rbd_aio_release)               \
  F(rbd_aio_writev)                \
  F(rbd_close)                     \
  F(rbd_config_image_list)         \
  F(rbd_config_image_list_cleanup) \
  F(rbd_create2)                   \
  F(rbd_get_features)              \
  F(rbd_get_id)                    \
  F(rbd_get_size)                  \
  F(rbd_lock_acquire)              \
  F(rbd_lock_break)                \
  F(rbd_lock_get_owners)           \
  F(rbd_lock_get_owners_cleanup)   \
  F(rbd_open_by_id)                \
  F(rbd_open_read_only)            \
  F(rbd_resize2)

namespace coppice::engine {

struct CephLibrary {
#define COPPICE_DECLARE(name) decltype(&::name) name = nullptr;  // NOLINT(bugprone-macro-parentheses): a declarator.
  COPPICE_CEPH_FUNCTIONS(COPPICE_DECLARE)
#undef COPPICE_DECLARE
};

// Fails with kUnsupported if it is missing or too old.
Status load_ceph();
// Only after load_ceph() has succeeded.
const CephLibrary& ceph();

// An Error of the kind kIo for a negative result of the library's, and otherwise success.
Status ceph_status(std::int64_t result, const std::string& what);

}  // namespace coppice::engine
