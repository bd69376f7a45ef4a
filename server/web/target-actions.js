// What can be done to targets, LUNs and sessions.
import {change, get, list} from "./api.js";
import {ask, field, input, tick} from "./dialog.js";
import {button, html} from "./dom.js";
import {count} from "./format.js";
import {targetPath} from "./model.js";

/** @typedef {import("./model.js").Disk} Disk */
/** @typedef {import("./model.js").Lun} Lun */
/** @typedef {import("./model.js").Session} Session */
/** @typedef {import("./model.js").Target} Target */

/** @param {string} target */
async function countSessions(target) {
  /** @type {Session[]} */
  const sessions = await list("/v1/sessions");
  return sessions.filter((session) => session.target === target).length;
}

export function createTarget() {
  ask({title: "New target", verb: "Create"}, () => ({
    controls: [
      field("Name", input("name", {required: true}), "Such as iqn.2026-12.com.example:vms"),
      field("Allow", input("allow"), "Initiator names, addresses and networks. With none, only loopback is admitted."),
    ],
    async submit({name, allow}) {
      const target = await change("POST", "/v1/targets", {name, allow: allow.split(/[\s,]+/).filter(Boolean)});
      return {notice: `Created ${target.name}.`};
    },
  }));
}

/** @param {string} name */
export function deleteTarget(name) {
  ask({title: `Delete ${name}?`, verb: "Delete", danger: true}, async () => {
    /** @type {[Target, number]} */
    const [target, sessions] = await Promise.all([get(targetPath(name)), countSessions(name)]);
    return {
      outcome: () => ({
        lost: `Its access rules, ${count(target.luns.length, "LUN")} and ${count(sessions, "session")}.`,
        freed: "Nothing.",
        kept: "Every volume and snapshot.",
      }),
      async submit() {
        await change("DELETE", `${targetPath(name)}?force=${sessions > 0}`);
        return {notice: `Deleted ${name}.`};
      },
    };
  });
}

/** @param {Disk} disk */
export function map(disk) {
  ask({title: `Serve ${disk.name} as a LUN`, verb: "Map"}, async () => {
    /** @type {Target[]} */
    const targets = await list("/v1/targets");
    if (targets.length === 0) throw new Error("There is no target yet. Create one under Targets.");
    const isSnapshot = disk.kind === "snapshot";
    return {
      controls: [
        field("Target", html("select", {name: "target"}, ...targets.map(({name}) => html("option", {}, name)))),
        field("LUN", input("lun", {type: "number", min: 0}), "Leave it empty for the lowest that is free."),
        tick("Read-only", {name: "read_only", checked: isSnapshot, disabled: isSnapshot}),
      ],
      async submit(values) {
        const luns = `${targetPath(values.target)}/luns`;
        const mapping = {volume: disk.name, read_only: "read_only" in values};
        const {lun} = await (values.lun ? change("PUT", `${luns}/${Number(values.lun)}`, mapping) :
          change("POST", luns, mapping));
        return {notice: `${disk.name} is LUN ${lun} of ${values.target}.`};
      },
    };
  });
}

/** @param {Lun} lun */
function unmap({target, lun, volume}) {
  ask({title: `Unmap LUN ${lun} of ${target}?`, verb: "Unmap", danger: true}, async () => {
    const sessions = await countSessions(target);
    return {
      outcome: () => ({
        lost: sessions === 0 ? "Nothing: no initiator is logged in." :
          `Access to the disk for ${count(sessions, "session")}, and whatever those hosts have not yet written.`,
        freed: "Nothing.",
        kept: `${volume}, with all its data.`,
      }),
      async submit() {
        await change("DELETE", `${targetPath(target)}/luns/${lun}`);
        return {notice: `Unmapped ${volume}.`};
      },
    };
  });
}

/**
 * The button that unmaps a LUN, or why there is none.
 * @param {Lun} lun
 */
export function unmapControl(lun) {
  if (lun.owner === "file") return html("span", {class: "badge"}, "from the file");
  const name = `Unmap ${lun.volume} from LUN ${lun.lun} of ${lun.target}`;
  return button("Unmap", "link danger change", () => unmap(lun), name);
}

/** @param {Session} session */
export function dropSession(session) {
  ask({title: `End the session of ${session.initiator}?`, verb: "End session", danger: true}, () => ({
    outcome: () => ({
      lost: "Its commands in flight. The initiator may log in again and repeat them.",
      freed: "Nothing.",
    }),
    async submit() {
      await change("DELETE", `/v1/sessions/${session.id}`);
      return {notice: `Ended the session of ${session.initiator}.`};
    },
  }));
}
