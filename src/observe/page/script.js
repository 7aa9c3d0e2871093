"use strict";

const POLL_MS = 1000;
const SAMPLES = 60;
const COUNTERS = ["requests", "tunnels", "failures", "request_bytes", "response_bytes"];
const samples = [];
let previous = null;

// Strings become text nodes, never markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function text(value) {
  if (value === null || value === undefined) return "";
  if (Array.isArray(value)) return value.map(text).join(", ");
  if (typeof value === "object") return Object.entries(value).map(([key, item]) => `${key}: ${text(item)}`).join("\n");
  return String(value);
}

const joined = (separator, ...parts) => parts.filter(Boolean).join(separator);
const count = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });

function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${count(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function addRates(status) {
  const elapsed = previous ? status.uptime_seconds - previous.uptime_seconds : 0;
  for (const row of status.traffic) {
    const before = previous?.traffic.find((old) => old.surface === row.surface && old.backend === row.backend);
    const rate = (name) => (elapsed > 0 ? Math.max(0, row[name] - (before?.[name] ?? 0)) / elapsed : 0);
    row.rate = Object.fromEntries(COUNTERS.map((name) => [name, rate(name)]));
  }
  previous = status;
}

// Each tile is a label, a value and a format.
function tiles({ traffic, load }) {
  const rate = (name) => traffic.reduce((sum, row) => sum + row.rate[name], 0);
  return [
    ["Requests/s", rate("requests"), count],
    ["Failures/s", rate("failures"), count],
    ["Bytes/s", rate("request_bytes") + rate("response_bytes"), bytes],
    ["Open requests", load.requests_open, count],
    ["Open tunnels", load.tunnels_open, count],
    [`Buffered, of ${bytes(load.buffer_limit_bytes)}`, load.buffered_bytes, bytes],
  ];
}

function drawTiles(status) {
  const current = tiles(status);
  samples.push(current.map(([, value]) => value));
  if (samples.length > SAMPLES) samples.shift();
  const cards = current.map(([label, value, format]) =>
    element("div", "card tile", label, element("b", "", format(value)), element("canvas", "")));
  document.getElementById("tiles").replaceChildren(...cards);
  cards.forEach((card, index) => sparkline(card.lastChild, samples.map((sample) => sample[index])));
}

function sparkline(canvas, values) {
  const [width, height, top] = [(canvas.width = 320), (canvas.height = 56), Math.max(1, ...values)];
  const pen = canvas.getContext("2d");
  pen.strokeStyle = getComputedStyle(canvas).color;
  pen.lineWidth = 3;
  pen.lineJoin = "round";
  values.forEach((value, index) =>
    pen.lineTo((width * (SAMPLES - values.length + index)) / (SAMPLES - 1), height - 3 - ((height - 6) * value) / top));
  pen.stroke();
}

// Each column is a heading, a key or a function of the row, and a class.
function table(title, rows, columns, whenEmpty) {
  if (!rows.length && !whenEmpty) return element("section", "");
  const cell = (row, [, field, className = ""]) => {
    const value = typeof field === "function" ? field(row) : row[field];
    return element("td", className, value instanceof Node ? value : text(value));
  };
  const head = element("tr", "", ...columns.map(([name, , className = ""]) => element("th", className, name)));
  const body = rows.map((row) => element("tr", "", ...columns.map((column) => cell(row, column))));
  const content = rows.length ? element("table", "", head, ...body) : element("p", "empty", whenEmpty);
  return element("section", "", element("h2", "", title), element("div", "card", content));
}

function tables(status) {
  const attached = { relay: status.load.sandboxes, gateway: status.load.gateway_sessions };
  return [
    table("Traffic", status.traffic, [
      ["Surface", "surface", "short"],
      ["Backend", (row) => row.backend || "–"],
      ["Requests/s", (row) => count(row.rate.requests), "number"],
      ["Requests", (row) => count(row.requests), "number"],
      ["Tunnels", (row) => count(row.tunnels), "number"],
      ["Failures", (row) => count(row.failures), "number"],
      ["To backend", (row) => bytes(row.request_bytes), "number"],
      ["From backend", (row) => bytes(row.response_bytes), "number"],
    ]),
    table("Fleet", status.fleet, [
      ["Node", "identity"],
      ["State", (node) => element("span", `badge ${node.state}`, text(node.state)), "short"],
      ["Version", "version"],
      ["Backends", "backends"],
      ["Labels", "labels"],
      ["Last seen", "last_seen", "short"],
    ]),
    table("Surfaces", status.surfaces, [
      ["Surface", "name"], ["Listens on", "listen"], ["Attached", (row) => attached[row.name], "number"],
    ]),
    table("Backends", status.backends, [
      ["Name", "name"], ["Kind", "kind", "short"], ["Address", "url"], ["Rules", "rules"],
    ]),
    table("Routes", status.routes, [
      ["Host", (row) => row.host ?? "any"], ["Path", (row) => row.path ?? "any"], ["Topic", "topic"], ["Backend", "backend"],
    ]),
    table("Forwards", status.forwards, [
      ["Listens on", "listen"], ["Protocol", "protocol", "short"], ["Topic", "topic"], ["Backend", "backend"],
    ]),
    table("Recent refusals and failures", status.refusals, [
      ["Time", (row) => new Date(row.time).toLocaleTimeString("en-GB"), "short"],
      ["Surface", "surface", "short"],
      ["Caller", "caller"],
      ["Request", (row) => joined(" ", row.method, row.path, row.protocol, row.remote_hint)],
      ["Kind", "kind", "short"],
      ["Reason", "reason"],
    ], "None."),
  ];
}

// Leaves what has not changed alone, so that text can be selected and copied.
function update(id, nodes) {
  const parent = document.getElementById(id);
  if (parent.childNodes.length !== nodes.length) return parent.replaceChildren(...nodes);
  nodes.forEach((node, index) => node.isEqualNode(parent.childNodes[index]) || parent.childNodes[index].replaceWith(node));
}

function showState(state, alerts) {
  Object.assign(document.getElementById("state"), { className: `badge ${state}`, textContent: state });
  document.body.classList.toggle("stale", state === "unreachable");
  update("alerts", alerts.map((alert) => element("p", "", alert)));
}

function show(status) {
  const { link, last_reload: reload } = status;
  addRates(status);
  document.title = status.identity ?? "proxy-sidecar";
  update("identity", [new Text(document.title)]);
  document.getElementById("about").textContent = joined(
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
  update("tables", tables(status));
}

async function poll() {
  try {
    if (!document.hidden || !previous) {
      show(await (await fetch("status", { signal: AbortSignal.timeout(5000) })).json());
    }
  } catch (error) {
    showState("unreachable", [`The sidecar does not answer: ${error.message}`]);
  }
  setTimeout(poll, POLL_MS);
}

poll();
