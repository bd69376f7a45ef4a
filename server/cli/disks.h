// What the commands for volumes, images and snapshots share.
#pragma once

#include "server/cli/invocation.h"

namespace coppice::cli {

Argument thick_flag();
Argument sector_size_option();
Argument label_option();
// The body of a request for a new volume, with those options and --size, as far as they were given.
json::object new_volume(const Invocation& in, const std::string& name);

// Each as one line.
std::string labels_text(View disk);
std::string luns_text(View disk);
// The lines that `show` prints for volumes and snapshots alike.
Table disk_details(View disk);

}  // namespace coppice::cli
