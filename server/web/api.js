// The client of the HTTP API. The token stays in this tab's session storage.
const TOKEN = "coppice.token";

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message.replace(/^(the|a|an|there|this) /, (word) => word[0].toUpperCase() + word.slice(1)));
    this.status = status;
  }
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {unknown} error */
export function isUnauthorized(error) {
  return error instanceof Refusal && error.status === 401;
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
}

/** @param {string} path @param {RequestInit} [options] @param {Record<string, string>} [headers] */
async function send(path, options = {}, headers = {}) {
  const authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  if (/[^ -~]/.test(authorization)) throw new Refusal(401, "The token is wrong: it has a character that is not ASCII.");
  const response = await fetch(path, {...options, headers: {...headers, authorization}}).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.ok) return response;
  const message = await response.json().then((body) => body.error.message).catch(() => `HTTP ${response.status}`);
  throw new Refusal(response.status, message);
}

/** @param {string} path @returns {Promise<any>} */
export async function get(path) {
  return (await send(path)).json();
}

/**
 * Every page of a list.
 * @param {string} path @returns {Promise<any[]>}
 */
export async function list(path) {
  const items = [];
  for (let next = path; next;) {
    const response = await send(next);
    items.push(...await response.json());
    const link = /<(\/v1\/[^>]*)>; rel="next"/.exec(response.headers.get("link") || "");
    next = link ? link[1] : "";
  }
  return items;
}

// The last change that was asked for. If its answer is lost, asking again reuses its key, so it is not done twice.
let last = {request: "", key: ""};

/** Makes the next change a new one, even if it reads the same as the last. */
export function forgetLastChange() {
  last = {request: "", key: ""};
}

/** @param {string} method @param {string} path @param {object} [fields] @returns {Promise<any>} */
export async function change(method, path, fields) {
  const body = JSON.stringify(fields);
  const request = `${method} ${path} ${body}`;
  if (last.request !== request) last = {request, key: crypto.getRandomValues(new Uint32Array(4)).join("-")};
  return (await send(path, {method, body}, {"idempotency-key": last.key})).json();
}
