// What scrubs and checks find, as JSON.
#pragma once

#include <boost/json/object.hpp>

#include "server/api/schema.h"
#include "server/core/scrubber.h"

namespace coppice::api {

json::object scrub_report_view(const engine::CheckReport& report);
json::object check_report_view(const engine::CheckReport& report);

// The part of the pool's status that is about scrubbing.
json::object scrub_status_view(const server::Scrubber& scrubber);
Schema scrub_status_schema();

}  // namespace coppice::api
