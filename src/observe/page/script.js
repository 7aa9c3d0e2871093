// biome-ignore lint/suspicious/noRedundantUseStrict: the page loads this as a classic script
"use strict";

/**
 * @typedef {"requests" | "tunnels" | "failures" | "request_bytes" | "response_bytes"} Counter
 * @typedef {{surface: string, backend: string} & Record<Counter, number>} Traffic
 * @typedef {Record<string, unknown>} Row
 * @typedef {(value: number) => string} Format
 * @typedef {Record<string, string>} Pairs
 * @typedef {{os?: string, arch?: string, load?: number}} Facts
 * @typedef {Row & {state: string, tags: Pairs, labels: Pairs, backends: string[], facts: Facts}} FleetNode
 *
 * @typedef {object} Status What /status answers.
 * @property {string | null} identity
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {boolean} ready
 * @property {boolean} draining
 * @property {string[]} missing
 * @property {{state: string, gateway?: string, server_version?: string, reconnects?: number}} link
 * @property {string | null} certificate_expiry
 * @property {{error?: string} | null} last_reload
 * @property {Record<string, number>} load
 * @property {Traffic[]} traffic
 * @property {Record<Counter, number>} totals Of all traffic, shown or not.
 * @property {Record<string, number>} counts How many rows each list has in all.
 * @property {Record<string, number> | null} nodes How many are in each state, on a gateway that enrolls.
 * @property {FleetNode[]} fleet Those that the selector takes, the most troubled first.
 * @property {string | null} fleet_advice
 * @property {(Row & {since: string})[]} attached
 * @property {(Row & {name: string})[]} surfaces
 * @property {Row[]} backends
 * @property {Row[]} routes
 * @property {Row[]} forwards
 * @property {(Row & {time: string})[]} refusals
 */

const POLL_MS = 1000;
const SAMPLES = 60;
const MOST_ROWS = 100;
const MOST_LETTERS = 120;
const TYPING_MS = 200;
/** @type {number[][]} */
const samples = [];
/** @type {Status | null} */
let previous = null;
/** An answer that comes after a later poll has begun is dropped. */
let polls = 0;
let timer = 0;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const selector = /** @type {HTMLInputElement} */ (byId("selector"));

/**
 * Strings become text nodes, never markup.
 * @param {string} tag @param {string} className @param {...(Node | string)} children
 */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @param {unknown} value @returns {string} */
function text(value) {
  if (value === null || value === undefined) return "";
  if (Array.isArray(value)) return value.map(text).join(", ");
  if (typeof value === "object") return Object.entries(value).map(([key, item]) => `${key}: ${text(item)}`).join("\n");
  return String(value);
}

/** @param {string} separator @param {...unknown} parts */
const joined = (separator, ...parts) => parts.filter(Boolean).join(separator);
/**
 * Cuts very long words, so that one caller's path cannot fill the page. /status has them whole.
 * @param {string} line
 */
const shortened = (line) => line.replace(/(\S{80})\S+/gu, "$1…");

/**
 * One short line, whatever a node has written. `nodes --json` has it whole.
 * @param {string} line
 */
const brief = (line) => (line.length > MOST_LETTERS ? `${line.slice(0, MOST_LETTERS)}…` : line).replace(/\s+/gu, " ");
/** @param {Pairs} pairs */
const listed = (pairs) => brief(Object.entries(pairs).map(([name, value]) => `${name}=${value}`).join(", "));

/** @type {Format} */
const count = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });

/** @type {Format} */
function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${count(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {Format} */
function duration(seconds) {
  const [unit, size] = Object.entries({ d: 86400, h: 3600, min: 60 }).find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/**
 * For each second since the last poll.
 * @param {Status} status @param {number} now @param {number | undefined} before
 */
function perSecond(status, now, before = now) {
  const elapsed = previous ? status.uptime_seconds - previous.uptime_seconds : 0;
  return elapsed > 0 ? Math.max(0, now - before) / elapsed : 0;
}

/** @param {Status} status @param {Traffic} row */
function requestRate(status, row) {
  const before = previous?.traffic.find((old) => old.surface === row.surface && old.backend === row.backend);
  return perSecond(status, row.requests, before?.requests);
}

/** @param {Status} status @returns {[label: string, value: number, format: Format][]} */
function tiles(status) {
  const { totals, load } = status;
  /** @param {Counter} name */
  const rate = (name) => perSecond(status, totals[name], previous?.totals[name]);
  return [
    ["Requests/s", rate("requests"), count],
    ["Failures/s", rate("failures"), count],
    ["Bytes/s", rate("request_bytes") + rate("response_bytes"), bytes],
    ["Open requests", load.requests_open, count],
    ["Open tunnels", load.tunnels_open, count],
    [`Buffered, of ${bytes(load.buffer_limit_bytes)}`, load.buffered_bytes, bytes],
  ];
}

/** @param {Status} status */
function drawTiles(status) {
  const current = tiles(status);
  samples.push(current.map(([, value]) => value));
  if (samples.length > SAMPLES) samples.shift();
  const cards = current.map(([label, value, format], index) =>
    element("div", "card tile", label, element("b", "", format(value)), sparkline(samples.map((sample) => sample[index]))));
  byId("tiles").replaceChildren(...cards);
}

/** @param {number[]} values */
function sparkline(values) {
  const top = Math.max(1, ...values);
  const points = values.map((value, index) => `${SAMPLES - values.length + index},${1 - value / top}`);
  const [chart, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  chart.setAttribute("viewBox", `0 0 ${SAMPLES - 1} 1`);
  chart.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", points.join(" "));
  chart.append(line);
  return chart;
}

/**
 * @template {Row} R
 * @typedef {[heading: string, field: string | ((row: R) => unknown), className?: string]} Column
 */

/**
 * @template {Row} R
 * @param {string} title @param {R[]} rows @param {Column<R>[]} columns
 * @param {string} whenEmpty Without it, an empty table is left out.
 */
function table(title, rows, columns, whenEmpty = "") {
  if (!rows.length && !whenEmpty) return element("section", "");
  return element("section", "", element("h2", "", title), grid(rows, columns, whenEmpty));
}

/**
 * @template {Row} R
 * @param {R[]} rows @param {Column<R>[]} columns @param {string} whenEmpty
 */
function grid(rows, columns, whenEmpty) {
  /** @param {R} row @param {(typeof columns)[number]} column */
  const cell = (row, [, field, className = ""]) => {
    const value = typeof field === "function" ? field(row) : row[field];
    return element("td", className, value instanceof Node ? value : text(value));
  };
  const head = element("tr", "", ...columns.map(([name, , className = ""]) => element("th", className, name)));
  const body = rows.map((row) => element("tr", "", ...columns.map((column) => cell(row, column))));
  const content = rows.length ? element("table", "", head, ...body) : element("p", "empty", whenEmpty);
  return element("div", "card", content);
}

/** @param {Row} backend */
function health({ healthy }) {
  if (healthy === undefined) return "–";
  return healthy ? element("span", "badge ready", "passing") : element("span", "badge unready", "failing");
}

/** @param {Status} status @param {string} problem What is wrong with the selector, which then does not apply. */
function drawFleet({ nodes, fleet, fleet_advice: advice, counts }, problem) {
  byId("fleet").hidden = !nodes;
  if (!nodes) return;
  const all = Object.values(nodes).reduce((sum, number) => sum + number, 0);
  const scope = joined(
    ", ",
    `${count(all)} ${all === 1 ? "node" : "nodes"}`,
    counts.fleet < all && `${count(counts.fleet)} selected`,
    fleet.length < counts.fleet && `${fleet.length} shown`,
  );
  update("fleet-title", [new Text(`Fleet (${scope})`)]);
  update("fleet-states", ["online", "degraded", "offline", "revoked"].map((state) =>
    element("span", `badge ${nodes[state] ? state : "none"}`, `${count(nodes[state])} ${state}`)));
  update("selector-problem", [new Text(problem || advice || "")]);
  update("nodes", [element("div", "", grid(fleet, [
    ["Node", "identity", "topic"],
    ["State", (node) => element("span", `badge ${node.state}`, node.state), "short"],
    ["Tags", (node) => listed(node.tags)],
    ["Labels", (node) => listed(node.labels)],
    ["Backends", (node) => brief(node.backends.join(", "))],
    ["Runs", (node) => brief(joined(" ", node.version, joined("/", node.facts.os, node.facts.arch)))],
    ["Load", (node) => node.facts.load?.toFixed(2), "number"],
    ["Last seen", "last_seen", "short"],
  ], all ? "No node matches." : "None yet. `proxy-sidecar token` makes a token for one."))]);
}

/** @param {Status} status */
function tables(status) {
  /** @type {Record<string, number>} */
  const attached = { relay: status.load.sandboxes, gateway: status.load.gateway_sessions };
  /** @param {string} name @param {"traffic" | "attached" | "backends" | "routes" | "forwards"} list */
  const titled = (name, list) =>
    status[list].length < status.counts[list] ? `${name} (${status[list].length} of ${count(status.counts[list])})` : name;
  return [
    table(titled("Traffic", "traffic"), status.traffic, [
      ["Surface", "surface", "short"],
      ["Backend", (row) => row.backend || "–"],
      ["Requests/s", (row) => count(requestRate(status, row)), "number"],
      ["Requests", (row) => count(row.requests), "number"],
      ["Tunnels", (row) => count(row.tunnels), "number"],
      ["Failures", (row) => count(row.failures), "number"],
      ["To backend", (row) => bytes(row.request_bytes), "number"],
      ["From backend", (row) => bytes(row.response_bytes), "number"],
    ]),
    table("Recent refusals and failures", status.refusals, [
      ["Time", (row) => new Date(row.time).toLocaleTimeString("en-GB"), "short"],
      ["Surface", "surface", "short"],
      ["Caller", "caller", "topic"],
      ["Request", (row) => shortened(joined(" ", row.method, row.path, row.protocol, row.remote_hint))],
      ["Kind", "kind", "short"],
      ["Reason", (row) => shortened(text(row.reason))],
    ], "None."),
    table(titled("Attached to the gateway", "attached"), status.attached, [
      ["Identity", "identity", "topic"],
      ["Session", (row) => (row.guest ? "guest" : "holder"), "short"],
      ["Credential", "credential", "short"],
      ["From", "address", "short"],
      ["Since", (row) => row.since.replace(/\.\d+/u, ""), "short"],
    ]),
    table("Surfaces", status.surfaces, [
      ["Surface", "name"], ["Listens on", "listen"], ["Attached", (row) => attached[row.name], "number"],
    ]),
    table(titled("Backends", "backends"), status.backends, [
      ["Name", "name"], ["Kind", "kind", "short"], ["Health", health, "short"], ["Address", "url"], ["Rules", "rules"],
    ]),
    table(titled("Routes", "routes"), status.routes, [
      ["Host", (row) => row.host ?? "any"], ["Path", (row) => row.path ?? "any"], ["Topic", "topic"], ["Backend", "backend"],
    ]),
    table(titled("Forwards", "forwards"), status.forwards, [
      ["Listens on", "listen"], ["Protocol", "protocol", "short"], ["Topic", "topic"], ["Backend", "backend"],
    ]),
  ];
}

/** @param {Node} section */
const card = (section) => (section instanceof Element ? section.querySelector(".card") : null);

/**
 * Leaves what has not changed alone, so that text can be selected and copied, and keeps a table where it was scrolled.
 * @param {string} id @param {Node[]} nodes
 */
function update(id, nodes) {
  const parent = byId(id);
  if (parent.childNodes.length !== nodes.length) return parent.replaceChildren(...nodes);
  for (const [index, node] of nodes.entries()) {
    const old = parent.childNodes[index];
    if (node.isEqualNode(old)) continue;
    const { scrollLeft = 0, scrollTop = 0 } = card(old) ?? {};
    old.replaceWith(node);
    card(node)?.scrollTo(scrollLeft, scrollTop);
  }
}

/** @param {string} state @param {string[]} alerts */
function showState(state, alerts) {
  Object.assign(byId("state"), { className: `badge ${state}`, textContent: state });
  document.body.classList.toggle("stale", state === "unreachable");
  update("alerts", alerts.map((alert) => element("p", "", alert)));
}

/** @param {Status} status @param {string} problem */
function show(status, problem) {
  const { link, last_reload: reload } = status;
  document.title = status.identity ?? "proxy-sidecar";
  update("identity", [new Text(document.title)]);
  byId("about").textContent = joined(
    " · ",
    joined(" ", `Gateway link ${link.state}`, link.gateway && `to ${link.gateway}`, link.server_version && `(${link.server_version})`),
    link.reconnects && `reconnects: ${link.reconnects}`,
    status.certificate_expiry && `certificate expires ${status.certificate_expiry}`,
    `proxy-sidecar ${status.version}, running for ${duration(status.uptime_seconds)}`,
  );
  showState(status.draining ? "draining" : status.ready ? "ready" : "unready", [
    ...status.missing.map((what) => `Not ready: ${what}`),
    ...(reload?.error ? [`The last reload failed, so the settings before it still apply: ${reload.error}`] : []),
  ]);
  drawTiles(status);
  drawFleet(status, problem);
  update("tables", tables(status));
  previous = status;
}

/** @param {string} on A selector, or nothing. */
function ask(on) {
  const query = new URLSearchParams({ rows: String(MOST_ROWS), ...(on && { on }) });
  return fetch(`status?${query}`, { signal: AbortSignal.timeout(5000) });
}

/** @returns {Promise<[status: Status, problem: string]>} */
async function load() {
  const answer = await ask(selector.value.trim());
  if (answer.status !== 400) return [await answer.json(), ""];
  return [await (await ask("")).json(), await answer.text()];
}

async function poll() {
  const own = ++polls;
  try {
    if (!document.hidden || !previous) {
      const [status, problem] = await load();
      if (own === polls) show(status, problem);
    }
  } catch (error) {
    showState("unreachable", [`The sidecar does not answer: ${error instanceof Error ? error.message : error}`]);
  }
  if (own === polls) pollIn(POLL_MS);
}

/** @param {number} milliseconds */
function pollIn(milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(poll, milliseconds);
}

// The selector is kept in the address, so that a view can be reloaded and passed on.
selector.value = new URLSearchParams(location.search).get("on") ?? "";
selector.addEventListener("input", () => {
  history.replaceState(null, "", selector.value ? `?${new URLSearchParams({ on: selector.value })}` : location.pathname);
  pollIn(TYPING_MS);
});
poll();
