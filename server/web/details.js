// The panel that describes the selected volume or snapshot, and offers what can be done to it.
import {get, messageOf} from "./api.js";
import {clone, deleteSnapshot, deleteVolume, promote, rollBack, takeSnapshot} from "./disk-actions.js";
import {button, facts, html, redraw} from "./dom.js";
import * as format from "./format.js";
import {pathOf} from "./model.js";
import {map, unmapControl} from "./target-actions.js";

/** @typedef {import("./model.js").Disk} Disk */
/** @typedef {import("./model.js").DiskDetail} DiskDetail */

// Finding what a disk alone holds walks its tree, so the rows that the cursor only passes are not asked about.
const SETTLE_MS = 150;

export class Details {
  /** @param {import("./tree.js").Tree} tree */
  constructor(tree) {
    this.tree = tree;
    /** @type {DiskDetail | null} */
    this.detail = null;
    this.problem = "";
    this.timer = 0;
  }

  /** Asks the server about the selected disk. */
  load() {
    const disk = this.tree.selected();
    this.problem = "";
    this.draw();
    clearTimeout(this.timer);
    if (!disk) return;
    const timer = setTimeout(async () => {
      const [detail, problem] = await get(pathOf(disk)).then((found) => [found, ""], (why) => [null, messageOf(why)]);
      if (timer !== this.timer) return;
      Object.assign(this, {detail, problem});
      this.draw();
    }, SETTLE_MS);
    this.timer = timer;
  }

  /** @param {Disk} disk @param {DiskDetail | null} detail */
  actions(disk, detail) {
    /** @param {string} label @param {(disk: Disk) => void} act @param {string} [classes] */
    const offer = (label, act, classes = "") => button(label, classes, () => {
      const selected = this.tree.selected();
      if (selected) act(selected);
    });
    const isVolume = disk.kind === "volume";
    const own = detail && detail.replica ? offer("Promote", promote) : offer("Snapshot", takeSnapshot);
    const usable = [isVolume ? own : offer("Roll back", rollBack), offer("Clone", clone), offer("Map", map)];
    return html("div", {"class": "buttons change", "data-kind": disk.kind}, ...disk.deleted ? [] : usable,
      offer("Delete", isVolume ? deleteVolume : deleteSnapshot, "danger"));
  }

  /** @param {Disk} disk @param {DiskDetail | null} detail */
  describe(disk, detail) {
    const {parent} = disk;
    const kind = disk.kind === "snapshot" ? "Snapshot" : detail && (detail.thick ? "Thick volume" : "Thin volume");
    // The two sizes are read at different moments, and the part must not seem larger than the whole.
    const alone = detail ? format.size(Math.min(detail.exclusive, disk.used)) : "…";
    return facts([
      ["Kind", disk.deleted ? "Deleted volume; its snapshots are kept" : kind || "Volume"],
      ["Size", !disk.deleted && format.size(disk.size)],
      ["Data", !disk.deleted && format.size(disk.used)],
      ["Held by it alone", alone],
      ["Created", format.time(disk.created)],
      ["Descends from", parent !== null && button(parent, "link", () => this.tree.reveal(parent))],
      ["Snapshots", detail && detail.snapshots !== undefined && format.whole(detail.snapshots)],
      ["Replica", detail && detail.replica && "Read-only until it is promoted"],
      ["Declared", detail && detail.declared && "In the configuration file"],
    ]);
  }

  draw() {
    const disk = this.tree.selected();
    if (!disk) {
      redraw("details", html("p", {class: "quiet"}, "Select a volume or a snapshot."));
      return;
    }
    const detail = this.detail && this.detail.id === disk.id ? this.detail : null;
    const labels = detail ? Object.entries(detail.labels) : [];
    const luns = this.tree.lunsOf(disk);
    redraw("details", html("h2", {}, disk.name), this.actions(disk, detail),
      html("p", {class: "problem"}, this.problem), this.describe(disk, detail),
      luns.length > 0 && html("h3", {}, "Served as"),
      ...luns.map((lun) =>
        html("p", {}, `LUN ${lun.lun} of ${lun.target}${lun.read_only ? ", read-only" : ""} `, unmapControl(lun))),
      labels.length > 0 && html("h3", {}, "Labels"),
      labels.length > 0 && facts(labels));
  }
}
