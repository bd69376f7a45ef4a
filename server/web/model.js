// The parts of the API's answers that the page reads. /v1/openapi.json describes them.

/**
 * @typedef {object} Disk A node of the family tree.
 * @property {number} id
 * @property {string} name
 * @property {"volume" | "snapshot"} kind
 * @property {number} volume_id
 * @property {string | null} parent
 * @property {number | null} parent_id
 * @property {number} size
 * @property {number} used
 * @property {string} created
 * @property {boolean} deleted
 */

/**
 * @typedef {object} DiskDetail Only volumes have the optional properties.
 * @property {number} id
 * @property {number} exclusive
 * @property {Record<string, string>} labels
 * @property {Lun[]} luns
 * @property {boolean} [thick]
 * @property {boolean} [declared]
 * @property {boolean} [replica]
 * @property {number} [snapshots]
 */

/**
 * @typedef {object} Pool
 * @property {number} size
 * @property {number} used
 * @property {number} free
 * @property {number} metadata
 * @property {number} reserved
 * @property {number} reclaiming
 * @property {number} volumes
 * @property {number} snapshots
 * @property {number} warn_at
 * @property {boolean} warning
 * @property {boolean} read_only
 * @property {string | null} failure
 */

/** @typedef {"file" | "api"} Owner */
/** @typedef {{target: string, lun: number, volume: string, read_only: boolean, owner: Owner}} Lun */
/** @typedef {Lun & {operations: Record<string, {count: number, bytes: number}>}} CountedLun */
/** @typedef {{name: string, owner: Owner, allow: string[], chap_users: string[], luns: Lun[]}} Target */
/** @typedef {{version: string, access: "admin" | "read_only", portals: string[]}} Server */

/**
 * @typedef {object} Session
 * @property {number} id
 * @property {string} initiator
 * @property {string} address
 * @property {string | null} target
 * @property {string | null} chap_user
 * @property {string} started
 */

/**
 * @typedef {object} Replication One volume on one link.
 * @property {string} link
 * @property {string} to
 * @property {string} volume
 * @property {string} replica
 * @property {boolean} running
 * @property {string | null} replicated
 * @property {number} lag
 * @property {{snapshot: string, position: number, size: number} | null} sending
 * @property {string | null} error
 */

/** @param {Disk} disk */
export function pathOf(disk) {
  return `/v1/${disk.kind}s/${encodeURIComponent(disk.name)}`;
}

/** @param {string} target */
export function targetPath(target) {
  return `/v1/targets/${encodeURIComponent(target)}`;
}

/**
 * The name of a snapshot's volume, or a volume's own.
 * @param {Disk} disk
 */
export function volumeOf(disk) {
  return disk.name.split("@")[0];
}
