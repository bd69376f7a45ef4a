const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/**
 * Three digits at most, as in "1.5 GiB".
 * @param {number} bytes
 */
export function size(bytes) {
  let value = bytes;
  let unit = 0;
  for (; value >= 1023.5; ++unit) value /= 1024;
  return `${unit === 0 || value >= 100 ? Math.round(value) : Number(value.toPrecision(3))} ${UNITS[unit]}`;
}

/** @param {number} bytesPerSecond */
export function speed(bytesPerSecond) {
  return `${size(bytesPerSecond)}/s`;
}

/** @param {number} value */
export function whole(value) {
  return Math.round(value).toLocaleString("en");
}

/** @param {number} number @param {string} noun In the singular. */
export function count(number, noun) {
  return `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * Rounded down, as in "90 s" or "5 min".
 * @param {number} seconds
 */
export function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${whole(Math.floor(seconds / 86400))} days`;
}

/**
 * In the browser's time zone, to the minute.
 * @param {string} instant
 */
export function time(instant) {
  const date = new Date(instant);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60000).toISOString().slice(0, 16).replace("T", " ");
}
