// Draws one row of the family tree.
import {html, share, svg} from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./family.js").Row} Row */
/** @typedef {import("./model.js").Lun} Lun */

export const ROW_HEIGHT = 30;
const LANE_WIDTH = 20;
const MIDDLE = ROW_HEIGHT / 2;
const HUES = 6;

/** @param {number} volume */
const hueOf = (volume) => `hue${volume % HUES}`;
/** @param {number} lane */
const centreOf = (lane) => (lane + 0.5) * LANE_WIDTH;

/** @param {Row} row */
function drawLines({disk, folded, lanes, joins, continues}) {
  const x = centreOf(lanes.length);
  const left = x - LANE_WIDTH;
  const above = {none: "", above: `M${x} 0V${MIDDLE}`, fork: `M${left} 0Q${left} ${MIDDLE} ${x} ${MIDDLE}`}[joins];
  const marks = folded ? [-6, 0, 6].map((offset) => svg("circle", {cx: x, cy: MIDDLE + offset, r: 3})) :
    [svg("circle", {cx: x, cy: MIDDLE, r: disk.kind === "volume" ? 5 : 4})];
  return svg("svg", {"width": x + LANE_WIDTH / 2, "height": ROW_HEIGHT, "aria-hidden": "true"},
    svg("path", {d: above + (continues ? `M${x} ${MIDDLE}V${ROW_HEIGHT}` : "")}),
    ...lanes.map((volume, lane) =>
      volume !== null && svg("path", {class: hueOf(volume), d: `M${centreOf(lane)} 0V${ROW_HEIGHT}`})),
    ...marks);
}

/** @param {Row} row @param {Lun[]} luns */
function drawCells({disk, folded, joins}, luns) {
  if (folded) return [html("span", {class: "name"}, `Show ${format.count(folded, "more snapshot")}`)];
  const notes = [
    luns.length === 1 && `LUN ${luns[0].lun}`,
    luns.length > 1 && format.count(luns.length, "LUN"),
    disk.deleted && "deleted",
    joins === "none" && disk.parent !== null && `from ${disk.parent}`,
  ];
  return [
    html("span", {class: "name", title: disk.name}, disk.name,
      ...notes.map((note) => note && html("span", {class: "badge"}, note))),
    html("span", {class: "amount"}, !disk.deleted && format.size(disk.used)),
    html("span", {class: "gauge"}, share(disk.used, disk.size)),
    html("span", {class: "amount"}, !disk.deleted && format.size(disk.size)),
    html("span", {class: "time"}, format.time(disk.created)),
  ];
}

/** @param {Row} row @param {Lun[]} luns Where its disk is served. */
export function drawRow(row, luns) {
  const kind = row.folded ? "fold" : row.disk.kind;
  const classes = `row ${kind} ${hueOf(row.disk.volume_id)}${row.disk.deleted ? " deleted" : ""}`;
  return html("div", {id: `row-${row.key}`, class: classes, role: "option"}, drawLines(row), ...drawCells(row, luns));
}
