#pragma once

#include "base/bytes.h"

namespace coppice {

// Fills `bytes` from the kernel's generator, which is fit for secrets.
void fill_random(Bytes bytes);

}  // namespace coppice
