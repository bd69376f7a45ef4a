// What the active server posts for its standbys, which cannot read a pool that another is writing. It is JSON with a
// version, under the rules of server/core/records.h.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "protocol/scsi/failover.h"
#include "server/core/records.h"

namespace coppice::server {

struct NoticedTarget {
  // Who may log in, if the target was made through the API. For the others each server has its own file, whose secrets
  // stay on its machine.
  std::optional<TargetRecord> access;
  scsi::Outline luns;
};

// By target name.
using Notice = std::map<std::string, NoticedTarget>;

std::string encode_notice(const Notice& notice);
// An empty text is an empty notice.
Result<Notice> decode_notice(const std::string& text);

}  // namespace coppice::server
