// The lists of targets and of sessions.
import {button, html, redraw, table} from "./dom.js";
import {count, speed, time, whole} from "./format.js";
import {deleteTarget, dropSession, unmapControl} from "./target-actions.js";

/** @typedef {import("./model.js").Session} Session */
/** @typedef {import("./model.js").Target} Target */

const LUNS_AT_FIRST = 64;

/** @param {Target} target */
function accessOf({allow, chap_users: users}) {
  const chap = users.length > 0 ? `, with CHAP as ${users.join(" or ")}` : "";
  return `Admits ${allow.join(", ") || (chap ? "any initiator" : "loopback clients only")}${chap}`;
}

export class TargetList {
  /** @param {import("./overview.js").Throughput} throughput @param {(name: string) => void} showDisk */
  constructor(throughput, showDisk) {
    this.throughput = throughput;
    this.showDisk = showDisk;
    /** @type {Target[]} */
    this.targets = [];
    /** @type {Session[]} */
    this.sessions = [];
    /** @type {Set<string>} The targets of which every LUN is listed. */
    this.opened = new Set();
  }

  /** @param {Target[]} targets @param {Session[]} sessions */
  update(targets, sessions) {
    this.targets = targets;
    this.sessions = sessions;
    this.draw();
  }

  /** @param {import("./model.js").Lun} lun */
  cellsOf(lun) {
    const rate = this.throughput.rateOf(lun);
    return [String(lun.lun), button(lun.volume, "link", () => this.showDisk(lun.volume)),
      lun.read_only ? "Read-only" : "Read, write", speed(rate.read), speed(rate.write), whole(rate.commands),
      unmapControl(lun)];
  }

  /** @param {Target} target */
  drawTarget(target) {
    const {name, luns} = target;
    const listed = this.opened.has(name) ? luns : luns.slice(0, LUNS_AT_FIRST);
    const sessions = this.sessions.filter((session) => session.target === name);
    const open = () => {
      this.opened.add(name);
      this.draw();
    };
    return html("div", {class: "target"},
      html("div", {class: "toolbar"}, html("h3", {}, name),
        html("span", {class: "badge"}, count(sessions.length, "session")),
        target.owner === "file" ? html("span", {class: "badge"}, "from the file") :
          button("Delete", "link danger change", () => deleteTarget(name), `Delete ${name}`)),
      html("p", {class: "quiet"}, accessOf(target)),
      luns.length > 0 &&
        table(["LUN", "Disk", "Access", "Read", "Write", "IOPS", ""], listed.map((lun) => this.cellsOf(lun))),
      listed.length < luns.length && button("Show all LUNs", "link", open, `Show all LUNs of ${name}`));
  }

  draw() {
    redraw("target-list", ...this.targets.map((target) => this.drawTarget(target)),
      this.targets.length === 0 && html("p", {class: "quiet"}, "There is no target yet."));
  }
}

/** @param {Session[]} sessions */
export function drawSessions(sessions) {
  const rows = sessions.map((session) => [
    session.initiator, session.address, session.target || "Discovery", session.chap_user, time(session.started),
    button("End", "link danger change", () => dropSession(session), `End session ${session.id}, ${session.initiator}`),
  ]);
  redraw("session-list", rows.length > 0 ? table(["Initiator", "Address", "Target", "CHAP user", "Since", ""], rows) :
    html("p", {class: "quiet"}, "No initiator is logged in."));
}
