// Lays the family tree out in rows. A volume's own line of descent runs straight down one lane, and each fork takes the
// next lane. Nothing here recurses, since a line may be as long as the pool has snapshots.

/** @typedef {import("./model.js").Disk} Disk */

/**
 * @typedef {object} Row
 * @property {string} key
 * @property {Disk} disk For a fold, the first that it hides.
 * @property {number} folded How many snapshots it stands for; zero for an ordinary row.
 * @property {(number | null)[]} lanes For each lane to its left, the volume whose line passes by, if any.
 * @property {"none" | "above" | "fork"} joins Where the line from its parent comes from.
 * @property {boolean} continues Whether a line leaves it downwards.
 */

/** @typedef {{disk: Disk, heir: Member | null, forks: Member[], leadsToVolume: boolean}} Member */
/** @typedef {Pick<Row, "lanes" | "joins"> & {member: Member}} Branch */

const MAX_LANES = 12;  // A deeper fork starts again at the left.
const KEPT_AT_ENDS = 2;
const SHORTEST_FOLD = 4;

/** @param {Disk[]} disks @returns {Member[]} The roots, oldest first. */
function relate(disks) {
  /** @type {Map<number | null, Member>} */
  const members = new Map([...disks].sort((one, other) => one.id - other.id)
    .map((disk) => [disk.id, {disk, heir: null, forks: [], leadsToVolume: false}]));
  const roots = [];
  for (const member of members.values()) {
    const parent = members.get(member.disk.parent_id);
    if (parent) parent.forks.push(member);
    else roots.push(member);
    let above = member.disk.kind === "volume" ? member : undefined;
    while (above && above.disk.volume_id === member.disk.id && !above.leadsToVolume) {
      above.leadsToVolume = true;
      above = members.get(above.disk.parent_id);
    }
  }
  for (const member of members.values()) {
    const own = member.forks.filter((child) => child.disk.volume_id === member.disk.volume_id);
    member.heir = own.find((child) => child.leadsToVolume) || own.pop() || null;
    member.forks = member.forks.filter((child) => child !== member.heir);
  }
  return roots;
}

/** @param {Disk[]} disks @returns {Row[]} One for each disk. */
export function layOut(disks) {
  /** @type {Row[]} */
  const rows = [];
  const roots = relate(disks);
  for (const root of roots) {
    /** @type {Branch[]} */
    const pending = [{member: root, lanes: [], joins: "none"}];
    for (let branch = pending.pop(); branch; branch = pending.pop()) {
      const {member: {disk, heir, forks}, lanes, joins} = branch;
      const tooDeep = lanes.length + 1 === MAX_LANES;
      if (tooDeep) forks.forEach((fork) => roots.push(fork));
      const drawn = tooDeep ? [] : [...forks].reverse();
      rows.push({key: String(disk.id), disk, folded: 0, lanes, joins, continues: heir !== null || drawn.length > 0});
      if (heir) pending.push({member: heir, lanes, joins: "above"});
      drawn.forEach((member, index) => {
        pending.push({member, lanes: [...lanes, heir || index > 0 ? disk.volume_id : null], joins: "fork"});
      });
    }
  }
  return rows;
}

/**
 * Puts one row in place of the middle of each long run of snapshots from which nothing forks.
 * @param {Row[]} rows @param {(disk: Disk) => boolean} mustShow @returns {Row[]}
 */
export function fold(rows, mustShow) {
  /** @param {number} index */
  const isPlain = (index) => {
    const [row, next] = [rows[index], rows[index + 1]];
    return next && row.disk.kind === "snapshot" && row.joins === "above" && row.continues && next.joins === "above";
  };
  const shown = [];
  for (let start = 0; start < rows.length;) {
    let end = start;
    while (isPlain(end) && !mustShow(rows[end].disk)) ++end;
    const folded = end - start - 2 * KEPT_AT_ENDS;
    if (folded >= SHORTEST_FOLD) {
      const first = rows[start + KEPT_AT_ENDS];
      shown.push(...rows.slice(start, start + KEPT_AT_ENDS), {...first, key: `fold-${first.key}`, folded});
      start = end - KEPT_AT_ENDS;
    }
    while (start <= end) shown.push(rows[start++]);
  }
  return shown;
}

/**
 * The rows whose names hold the text, without lines.
 * @param {Row[]} rows @param {string} text @returns {Row[]}
 */
export function matching(rows, text) {
  const wanted = text.toLowerCase();
  return rows.filter((row) => row.disk.name.toLowerCase().includes(wanted))
    .map((row) => ({...row, lanes: [], joins: "none", continues: false}));
}
