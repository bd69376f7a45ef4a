// The family tree as a list that scrolls. Only the rows in sight exist as elements.
import {byId, html, redraw} from "./dom.js";
import {fold, layOut, matching} from "./family.js";
import {ROW_HEIGHT, drawRow} from "./graph.js";

/** @typedef {import("./family.js").Row} Row */
/** @typedef {import("./model.js").Disk} Disk */
/** @typedef {import("./model.js").Lun} Lun */

const SPARE_ROWS = 10;

export class Tree {
  /** @param {() => void} onSelect */
  constructor(onSelect) {
    this.onSelect = onSelect;
    this.element = byId("tree");
    this.search = /** @type {HTMLInputElement} */ (byId("search"));
    /** @type {Row[]} */
    this.all = [];
    /** @type {Row[]} */
    this.shown = [];
    /** @type {Map<string, Lun[]>} */
    this.luns = new Map();
    /** @type {Set<number>} The snapshots that were asked for, and so are never folded. */
    this.unfolded = new Set();
    this.cursor = "";

    this.element.addEventListener("scroll", () => this.draw());
    new ResizeObserver(() => this.draw()).observe(this.element);
    this.element.addEventListener("keydown", (event) => this.press(event));
    this.element.addEventListener("click", (event) => {
      const row = event.target instanceof Element && event.target.closest(".row");
      if (!row) return;
      this.moveTo(this.shown.findIndex(({key}) => row.id === `row-${key}`));
      this.unfold();
    });
    this.search.addEventListener("input", () => {
      this.arrange();
      this.moveTo(Math.max(0, this.position()));
    });
    this.search.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== "ArrowDown") return;
      event.preventDefault();
      this.element.focus();
    });
  }

  /** @returns {Disk | null} */
  selected() {
    const row = this.shown[this.position()];
    return row && !row.folded ? row.disk : null;
  }

  /** @param {Disk} disk */
  lunsOf(disk) {
    return this.luns.get(disk.name) || [];
  }

  /** @param {Disk[] | null} disks Null if they are as before. @param {Lun[]} luns */
  update(disks, luns) {
    const position = this.position();
    if (disks) this.all = layOut(disks);
    this.luns.clear();
    for (const lun of luns) this.luns.set(lun.volume, [...this.luns.get(lun.volume) || [], lun]);
    this.arrange();
    if (this.position() < 0) this.moveTo(position);
  }

  /**
   * Selects a disk, wherever it is hidden.
   * @param {string} name
   */
  reveal(name) {
    const row = this.all.find(({disk}) => disk.name === name);
    if (!row) return;
    this.cursor = row.key;
    if (this.position() < 0) this.search.value = "";
    this.arrange();
    this.moveTo(this.position());
  }

  position() {
    return this.shown.findIndex(({key}) => key === this.cursor);
  }

  arrange() {
    const text = this.search.value.trim();
    /** @param {Disk} disk */
    const mustShow = (disk) => this.unfolded.has(disk.id) || this.luns.has(disk.name);
    this.shown = text ? matching(this.all, text) : fold(this.all, mustShow);
    const hidden = !text && this.position() < 0 && this.all.find(({key}) => key === this.cursor);
    if (hidden) {
      this.unfolded.add(hidden.disk.id);
      this.shown = fold(this.all, mustShow);
    }
    this.draw();
  }

  unfold() {
    const row = this.shown[this.position()];
    if (!row || !row.folded) return;
    const first = this.all.findIndex(({disk}) => disk === row.disk);
    for (const {disk} of this.all.slice(first, first + row.folded)) this.unfolded.add(disk.id);
    this.reveal(row.disk.name);
  }

  /** @param {number} wanted Brought within the list. */
  moveTo(wanted) {
    const index = Math.max(0, Math.min(wanted, this.shown.length - 1));
    if (this.shown.length > 0) this.cursor = this.shown[index].key;
    const {scrollTop, clientHeight} = this.element;
    const top = index * ROW_HEIGHT;
    this.element.scrollTop = Math.min(top, Math.max(scrollTop, top + ROW_HEIGHT - clientHeight));
    this.draw();
    this.onSelect();
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    const page = Math.floor(this.element.clientHeight / ROW_HEIGHT);
    /** @type {Record<string, number>} */
    const steps = {ArrowUp: -1, ArrowDown: 1, PageUp: -page, PageDown: page, Home: -Infinity, End: Infinity};
    if (event.key in steps) this.moveTo(this.position() + steps[event.key]);
    else if (event.key === "Enter" || event.key === " ") this.unfold();
    else return;
    event.preventDefault();
  }

  draw() {
    byId("rows").style.height = `${this.shown.length * ROW_HEIGHT}px`;
    const {scrollTop, clientHeight} = this.element;
    const first = Math.max(0, Math.floor(scrollTop / ROW_HEIGHT) - SPARE_ROWS);
    const end = Math.ceil((scrollTop + clientHeight) / ROW_HEIGHT) + SPARE_ROWS;
    const rows = this.shown.slice(first, end).map((row, offset) => {
      const element = drawRow(row, this.lunsOf(row.disk));
      element.style.top = `${(first + offset) * ROW_HEIGHT}px`;
      element.setAttribute("aria-selected", String(row.key === this.cursor));
      element.setAttribute("aria-posinset", String(first + offset + 1));
      element.setAttribute("aria-setsize", String(this.shown.length));
      return element;
    });
    const excuse = this.all.length > 0 ? "No name has that in it." : "The pool has no volumes yet.";
    redraw("rows", ...rows, this.shown.length === 0 && html("p", {class: "quiet"}, excuse));
    this.element.setAttribute("aria-activedescendant", `row-${this.cursor}`);
  }
}
