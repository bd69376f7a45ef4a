// What scrubs and checks find, for people.
#pragma once

#include <string>

#include "server/cli/output.h"

namespace coppice::cli {

void print_findings(View report);
// What to do about a report that is not sound.
std::string advice_for(View report, bool repaired);
// One line for `pool status`.
std::string scrub_status_text(View scrub);

}  // namespace coppice::cli
