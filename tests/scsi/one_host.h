#pragma once

#include "tests/scsi/rig.h"

namespace coppice::testing {

// A rig with one host that is ready for commands.
class OneHost : public Rig {
 public:
  Host& a = host("a");
};

inline Call vital_page(int page) { return {hex("12 01") + big_endian(page, 1) + hex("1000 00"), "", 4096}; }

}  // namespace coppice::testing
