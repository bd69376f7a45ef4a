// The pool's space, and the throughput of its LUNs.
import {html, redraw, setText, share, svg} from "./dom.js";
import {count, size, speed, whole} from "./format.js";

/** @typedef {import("./model.js").CountedLun} CountedLun */
/** @typedef {import("./model.js").Lun} Lun */
/** @typedef {import("./model.js").Pool} Pool */
/** @typedef {{read: number, write: number, commands: number}} Traffic */

const CHART_SECONDS = 120;
const LEAST_SCALE = 2 ** 20;
/** @type {Traffic} */
const IDLE = {read: 0, write: 0, commands: 0};

/** @param {Pool} pool */
function alarmOf(pool) {
  if (pool.failure) return `The pool takes no more writes: ${pool.failure}`;
  if (pool.read_only) return "The pool is open read-only.";
  return pool.warning ? `The pool is at least ${pool.warn_at}% full. Grow it, or delete what is not needed.` : "";
}

/** @param {Pool} pool */
export function drawPool(pool) {
  /** @type {[string, number, string][]} */
  const parts = [
    ["Data", pool.used - pool.metadata, "hue0"],
    ["Metadata", pool.metadata, "hue1"],
    ["Reserved", pool.reserved, "hue2"],
    ["Reclaiming", pool.reclaiming, "hue3"],
    ["Free", pool.free, "plain"],
  ];
  redraw("pool",
    html("p", {}, html("span", {class: "figure"}, size(pool.used)),
      html("span", {class: "quiet"}, ` used of ${size(pool.size)}`)),
    html("div", {class: "bar"}, ...parts.map(([, bytes, hue]) => share(bytes, pool.size, hue))),
    html("div", {class: "legend"},
      ...parts.map(([name, bytes, hue]) => html("span", {class: hue}, `${name} ${size(bytes)}`))));
  setText("pool-alarm", alarmOf(pool));
  setText("census", `${count(pool.volumes, "volume")}, ${count(pool.snapshots, "snapshot")}`);
}

/** @param {Lun} lun */
const keyOf = (lun) => `${lun.target} ${lun.lun} ${lun.volume}`;

/** Turns the LUNs' counters into rates. */
export class Throughput {
  constructor() {
    /** @type {Map<string, Traffic>} */
    this.totals = new Map();
    /** @type {Map<string, Traffic>} */
    this.rates = new Map();
    /** @type {(Traffic & {at: number})[]} */
    this.history = [];
    this.sampledAt = -Infinity;
  }

  /**
   * For each second.
   * @param {Lun} lun
   */
  rateOf(lun) {
    return this.rates.get(keyOf(lun)) || IDLE;
  }

  /** @param {CountedLun[]} luns @param {number} at In seconds. */
  sample(luns, at) {
    const seconds = at - this.sampledAt;
    if (seconds < 1) return;
    const before = this.totals;
    const sum = {...IDLE, at};
    this.totals = new Map();
    this.rates = new Map();
    for (const lun of luns) {
      const {read, write} = lun.operations;
      const total = {read: read.bytes, write: write.bytes, commands: read.count + write.count};
      const earlier = before.get(keyOf(lun)) || total;
      const rate = {...IDLE};
      for (const name of /** @type {const} */ (["read", "write", "commands"])) {
        // A counter falls only when it starts again, after a restart or a new mapping.
        rate[name] = Math.max(0, total[name] - earlier[name]) / seconds;
        sum[name] += rate[name];
      }
      this.totals.set(keyOf(lun), total);
      this.rates.set(keyOf(lun), rate);
    }
    if (seconds < Infinity) this.history = [...this.history.filter((old) => at - old.at <= CHART_SECONDS), sum];
    this.sampledAt = at;
    this.draw(sum);
  }

  /** @param {Traffic} now */
  draw(now) {
    const peak = Math.max(0, ...this.history.flatMap(({read, write}) => [read, write]));
    const span = this.history.length > 1 ? this.sampledAt - this.history[0].at : 1;
    /** @param {"read" | "write"} name @param {string} hue */
    const curve = (name, hue) => {
      const points = this.history.map((sample) =>
        `${100 - 100 * (this.sampledAt - sample.at) / span},${99 - 96 * sample[name] / Math.max(peak, LEAST_SCALE)}`);
      return svg("g", {class: hue},
        svg("path", {d: `M0,100 ${points.join(" ")} 100,100Z`}), svg("polyline", {points: points.join(" ")}));
    };
    redraw("throughput",
      svg("svg", {"class": "chart", "viewBox": "0 0 100 100", "preserveAspectRatio": "none", "aria-hidden": "true"},
        curve("read", "hue1"), curve("write", "hue2")),
      html("div", {class: "legend"},
        html("span", {class: "hue1"}, `Read ${speed(now.read)}`),
        html("span", {class: "hue2"}, `Write ${speed(now.write)}`),
        html("span", {class: "scale"}, `${whole(now.commands)} IOPS · peak ${speed(peak)} in ${whole(span)} s`)));
  }
}
