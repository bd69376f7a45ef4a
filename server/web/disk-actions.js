// What can be done to volumes and snapshots. Each asks the server afresh before it says what would be lost.
import {change, get, list} from "./api.js";
import {ask, field, input, tick} from "./dialog.js";
import {count, size} from "./format.js";
import {pathOf, volumeOf} from "./model.js";

/** @typedef {import("./model.js").Disk} Disk */
/** @typedef {import("./model.js").DiskDetail} DiskDetail */
/** @typedef {import("./model.js").Session} Session */

const NAME_HINT = "Letters, digits and . _ - : +";

export function createVolume() {
  ask({title: "New volume", verb: "Create"}, () => ({
    controls: [
      field("Name", input("name", {required: true}), NAME_HINT),
      field("Size", input("size", {required: true}), "Such as 40GiB. It takes space only as it is written."),
      tick("Thick: reserve all its space now", {name: "thick"}),
    ],
    async submit(values) {
      await change("POST", "/v1/volumes", {name: values.name, size: values.size, thick: "thick" in values});
      return {notice: `Created ${values.name}.`, select: values.name};
    },
  }));
}

/** @param {Disk} volume */
export function takeSnapshot(volume) {
  ask({title: `Take a snapshot of ${volume.name}`, verb: "Take snapshot"}, () => ({
    controls: [field("Name", input("name"), "Leave it empty for the date and time.")],
    async submit({name}) {
      const [taken] = await change("POST", "/v1/snapshots", {names: [name ? `${volume.name}@${name}` : volume.name]});
      return {notice: `Took ${taken.name}.`, select: taken.name};
    },
  }));
}

/** @param {Disk} source */
export function clone(source) {
  ask({title: `Clone ${source.name}`, verb: "Clone"}, () => ({
    controls: [
      field("Name of the new volume", input("name", {required: true}), NAME_HINT),
      field("Size", input("size", {placeholder: size(source.size)}), "Leave it empty, or give a larger one."),
    ],
    async submit(values) {
      await change("POST", "/v1/clones", {source: source.name, name: values.name, size: values.size || undefined});
      return {notice: `Cloned ${source.name} as ${values.name}.`, select: values.name};
    },
  }));
}

/** @param {Disk} snapshot */
export function rollBack(snapshot) {
  const name = volumeOf(snapshot);
  const path = `${pathOf(snapshot)}/rollback`;
  ask({title: `Roll ${name} back to ${snapshot.name}?`, verb: "Roll back", danger: true}, async () => {
    /** @type {[{changed: number, frees_if_discarded: number}, DiskDetail & {size: number}, Session[]]} */
    const [preview, volume, sessions] =
      await Promise.all([get(path), get(`/v1/volumes/${encodeURIComponent(name)}`), list("/v1/sessions")]);
    const user = sessions.find((session) => volume.luns.some((lun) => lun.target === session.target));
    const changes = `${size(preview.changed)} in which ${name} differs from the snapshot`;
    const shrinks = volume.size > snapshot.size ? ` It shrinks to ${size(snapshot.size)}.` : "";
    return {
      controls: [
        tick(`Discard what ${name} holds now`, {name: "discard"}),
        user && tick(`I have unmounted ${name} on every host, though ${user.initiator} is still logged in`,
          {name: "force", required: true}),
      ],
      outcome: ({discard}) => discard ? {
        lost: `The ${changes}, unless another snapshot or a clone has it.${shrinks}`,
        freed: size(preview.frees_if_discarded),
        kept: "Every snapshot, newer ones too.",
      } : {
        lost: `Nothing. The ${changes} is undone, but stays in a new snapshot.${shrinks}`,
        freed: "Nothing.",
        kept: "Every snapshot, newer ones too.",
      },
      async submit(values) {
        const {kept} = await change("POST", path, {discard: "discard" in values, force: "force" in values});
        return {notice: `Rolled ${name} back.${kept ? ` What it held is now ${kept}.` : ""}`, select: name};
      },
    };
  });
}

/** @param {Disk} replica */
export function promote(replica) {
  ask({title: `Promote ${replica.name}?`, verb: "Promote", danger: true}, () => ({
    outcome: () => ({
      lost: "Its updates from the original. It takes writes instead, so the two will differ.",
      freed: "Nothing.",
      kept: "Its data, its snapshots and its LUNs.",
    }),
    async submit() {
      await change("POST", `${pathOf(replica)}/promote`);
      return {notice: `Promoted ${replica.name}.`, select: replica.name};
    },
  }));
}

/**
 * Throws the reason if the disk cannot be deleted.
 * @param {Disk} disk @returns {Promise<DiskDetail>}
 */
async function deletable(disk) {
  /** @type {DiskDetail} */
  const detail = await get(pathOf(disk));
  const [lun] = detail.luns;
  if (detail.id !== disk.id) throw new Error(`${disk.name} has been replaced by another of that name.`);
  if (detail.declared) throw new Error(`The configuration file declares ${disk.name}. Take it out and reload first.`);
  if (lun) throw new Error(`${disk.name} is LUN ${lun.lun} of ${lun.target}. Unmap it first.`);
  return detail;
}

/** @param {Disk} snapshot */
export function deleteSnapshot(snapshot) {
  ask({title: `Delete ${snapshot.name}?`, verb: "Delete", danger: true}, async () => {
    const {exclusive} = await deletable(snapshot);
    return {
      outcome: () => ({
        lost: `This state of ${volumeOf(snapshot)}, for good.`,
        freed: `${size(exclusive)}, which nothing else holds.`,
        kept: "Its volume, its clones and all other snapshots.",
      }),
      async submit() {
        await change("DELETE", pathOf(snapshot));
        return {notice: `Deleted ${snapshot.name}.`};
      },
    };
  });
}

/** @param {{frees_at_least: number, frees_at_most: number}} preview */
function range(preview) {
  const [least, most] = [size(preview.frees_at_least), size(preview.frees_at_most)];
  return least === most ? least : `From ${least} to ${most}, depending on what its clones keep.`;
}

/** @param {Disk} volume */
export function deleteVolume(volume) {
  ask({title: `Delete ${volume.name}?`, verb: "Delete", danger: true}, async () => {
    const {exclusive, snapshots = 0} = await deletable(volume);
    const all = await get(`${pathOf(volume)}/deletion?snapshots=delete`);
    const own = count(snapshots, "snapshot");
    const itself = `${volume.name}, with its ${size(volume.used)} of data`;
    const choice = {type: "radio", name: "snapshots"};
    return {
      controls: snapshots === 0 ? [] : [
        !volume.deleted && tick(`Keep its ${own}`, {...choice, value: "keep", checked: true}),
        tick(`Delete its ${own}`, {...choice, value: "delete", checked: volume.deleted}),
      ],
      outcome: (values) => values.snapshots === "delete" ? {
        lost: volume.deleted ? `Its ${own}, for good.` : `${itself}, and its ${own}, for good.`,
        freed: range(all),
        kept: "Its clones.",
      } : {
        lost: `${itself}, for good.`,
        freed: `${size(exclusive)}, which nothing else holds.`,
        kept: snapshots > 0 ? `Its clones, and its ${own}, so its name stays taken.` : "Its clones.",
      },
      async submit(values) {
        await change("DELETE", pathOf(volume) + (values.snapshots ? `?snapshots=${values.snapshots}` : ""));
        return {notice: `Deleted ${volume.name}.`};
      },
    };
  });
}
