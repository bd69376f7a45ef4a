// The volumes that are replicated to other servers, and how far each lags.
import {byId, redraw, setText, table} from "./dom.js";
import {count, duration, size, time} from "./format.js";

/** @typedef {import("./model.js").Replication} Replication */

/** @param {Replication} link */
function stateOf({sending, error, running}) {
  if (sending) return `Sending ${sending.snapshot}, at ${size(sending.position)} of ${size(sending.size)}`;
  if (error) return `Failed: ${error}`;
  return running ? "Running" : "Idle";
}

/** @param {Replication[]} links */
export function drawReplication(links) {
  const rows = links.map((link) => [link.volume, link.link, `${link.replica} on ${link.to}`,
    link.replicated ? time(link.replicated) : "Never", duration(link.lag), stateOf(link)]);
  const failing = links.filter((link) => link.error).length;
  byId("replication-tab").hidden = links.length === 0;
  redraw("replication-list", table(["Volume", "Link", "Replica", "Replicated", "Lag", "State"], rows));
  setText("replication-alarm", failing > 0 ? `Replication is failing for ${count(failing, "volume")}.` : "");
}
