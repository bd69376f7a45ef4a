// Signs in, and keeps the page up to date.
import {get, hasToken, isUnauthorized, list, messageOf, setToken} from "./api.js";
import {Details} from "./details.js";
import {createVolume} from "./disk-actions.js";
import {byId, setText} from "./dom.js";
import {whole} from "./format.js";
import {Throughput, drawPool} from "./overview.js";
import {drawReplication} from "./replication.js";
import {createTarget} from "./target-actions.js";
import {TargetList, drawSessions} from "./targets.js";
import {Tree} from "./tree.js";

/** @typedef {import("./dialog.js").Done} Done */

const VIEWS = ["volumes", "targets", "sessions", "replication"];
const POLL_MS = 2000;
const NOTICE_MS = 6000;
// The tree is read again when the pool's counts change, and otherwise the less often the larger it is.
const TREE_MS_PER_DISK = 3;

function signOut() {
  setToken(null);
  location.reload();
}

function showView() {
  const chosen = VIEWS.find((view) => location.hash === `#${view}`) || VIEWS[0];
  for (const view of VIEWS) byId(`${view}-view`).hidden = view !== chosen;
  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", link.getAttribute("href") === `#${chosen}` ? "page" : "false");
  }
}

class Console {
  constructor() {
    /** @type {Tree} */
    this.tree = new Tree(() => this.details.load());
    this.details = new Details(this.tree);
    this.throughput = new Throughput();
    this.targets = new TargetList(this.throughput, (name) => {
      location.hash = "volumes";
      showView();
      this.tree.reveal(name);
      this.tree.element.focus();
    });
    this.census = "";
    this.treeDue = 0;
    this.noticeTimer = 0;
    this.refreshed = Promise.resolve();
  }

  /** @param {boolean} changed Whether the tree is known to be out of date. */
  async read(changed) {
    /** @type {[import("./model.js").Pool, import("./model.js").CountedLun[], any[], any[], any[]]} */
    const [pool, luns, targets, sessions, links] = await Promise.all(
      [get("/v1/pool"), list("/v1/luns"), list("/v1/targets"), list("/v1/sessions"), list("/v1/replication")]);
    this.throughput.sample(luns, performance.now() / 1000);
    const census = `${pool.volumes} ${pool.snapshots}`;
    const recounted = changed || census !== this.census;
    const disks = recounted || performance.now() >= this.treeDue ? await list("/v1/tree") : null;
    if (disks) this.treeDue = performance.now() + disks.length * TREE_MS_PER_DISK;
    this.census = census;

    drawPool(pool);
    this.tree.update(disks, luns);
    if (recounted) this.details.load();
    else this.details.draw();
    this.targets.update(targets, sessions);
    drawSessions(sessions);
    drawReplication(links);
    setText("target-count", whole(targets.length));
    setText("session-count", whole(sessions.length));
  }

  /**
   * One at a time, so that an old answer never replaces a newer one.
   * @param {boolean} changed
   */
  refresh(changed) {
    this.refreshed = this.refreshed.then(() => this.read(changed)).then(() => setText("offline", ""), (error) => {
      if (isUnauthorized(error)) signOut();
      else setText("offline", `${messageOf(error)} What is shown may be out of date.`);
    });
    return this.refreshed;
  }

  async poll() {
    if (!document.hidden) await this.refresh(false);
    setTimeout(() => this.poll(), POLL_MS);
  }

  /** @param {Done} done */
  async report({notice, select}) {
    await this.refresh(true);
    if (select) this.tree.reveal(select);
    if (document.activeElement === document.body) this.tree.element.focus();
    setText("notice", notice);
    clearTimeout(this.noticeTimer);
    this.noticeTimer = setTimeout(() => setText("notice", ""), NOTICE_MS);
  }
}

/** @param {import("./model.js").Server} server */
function openConsole(server) {
  const readOnly = server.access !== "admin";
  byId("sign-in").remove();
  byId("console").hidden = false;
  byId("console").classList.toggle("read-only", readOnly);
  setText("server", [readOnly && "Read-only token", server.portals.join(", "), `v${server.version}`]
    .filter(Boolean).join(" · "));
  showView();

  const page = new Console();
  window.addEventListener("hashchange", showView);
  byId("sign-out").addEventListener("click", signOut);
  byId("new-volume").addEventListener("click", createVolume);
  byId("new-target").addEventListener("click", createTarget);
  document.addEventListener("changed", (event) => page.report(/** @type {CustomEvent<Done>} */ (event).detail));
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    page.tree.search.select();
  });
  page.poll();
}

/** @param {string} problem */
function askForToken(problem) {
  setToken(null);
  byId("sign-in").hidden = false;
  setText("sign-in-error", problem);
  byId("token").focus();
}

async function signIn() {
  const server = await get("/v1/server").catch((error) => askForToken(messageOf(error)));
  if (server && byId("console").hidden) openConsole(server);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(/** @type {HTMLInputElement} */ (byId("token")).value.trim());
  signIn();
});
if (hasToken()) signIn();
else askForToken("");
