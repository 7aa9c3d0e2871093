// Draws a shell that the portal keeps. Its messages are those of terminal/screen.rs and terminal/viewer.rs.

import { FitAddon } from "/.portal/addon-fit.mjs";
import { Terminal } from "/.portal/xterm.mjs";

const INPUT_WINDOW = 32 << 10;
const RETRY_MS = 1000;

const place = /** @type {HTMLElement} */ (document.getElementById("terminal"));
const notice = /** @type {HTMLElement} */ (document.getElementById("notice"));
const terminal = new Terminal({ cursorBlink: true, scrollback: 5000, fontFamily: "ui-monospace, monospace" });
const fit = new FitAddon();

/** @type {WebSocket | null} It is set only while the portal is listening. */
let socket = null;
let hasEnded = false;
// Places in the output. Up to `seen`, it is a replay of what an earlier page has drawn.
let received = 0;
let drawn = 0;
let seen = 0;
/** @type {Uint8Array<ArrayBuffer>[]} */
let waitingKeys = [];
let keysOnTheirWay = 0;

/** @param {object} message */
function tell(message) {
  socket?.send(JSON.stringify(message));
}

function tellSize() {
  tell({ size: { rows: terminal.rows, columns: terminal.cols } });
}

function sendKeys() {
  while (socket && waitingKeys.length > 0 && keysOnTheirWay < INPUT_WINDOW) {
    const keys = waitingKeys[0].subarray(0, INPUT_WINDOW - keysOnTheirWay);
    socket.send(keys);
    keysOnTheirWay += keys.length;
    waitingKeys[0] = waitingKeys[0].subarray(keys.length);
    if (waitingKeys[0].length === 0) waitingKeys.shift();
  }
}

/** @param {Uint8Array<ArrayBuffer>} keys */
function press(keys) {
  // xterm.js answers the queries in a replay again, and the shell would take that for typing.
  if (!socket || drawn < seen) return;
  waitingKeys.push(keys);
  sendKeys();
}

/** @param {Uint8Array} output */
function draw(output) {
  received += output.length;
  const end = received;
  terminal.write(output, () => {
    drawn = end;
    tell({ drawn });
  });
}

/** @param {WebSocket} opened @param {number} first @param {number} seenBefore */
function start(opened, first, seenBefore) {
  if (first !== received) terminal.reset();
  socket = opened;
  received = first;
  drawn = first;
  seen = seenBefore;
  waitingKeys = [];
  keysOnTheirWay = 0;
  notice.textContent = "";
  tellSize();
}

/** @param {string} why */
function end(why) {
  hasEnded = true;
  socket = null;
  notice.textContent = why;
  terminal.options.disableStdin = true;
  terminal.blur();
}

function connect() {
  const opened = new WebSocket(`wss://${location.host}${location.pathname}/socket?from=${received}`);
  opened.binaryType = "arraybuffer";
  opened.onmessage = ({ data }) => {
    if (typeof data !== "string") return draw(new Uint8Array(data));
    const message = JSON.parse(data);
    if ("start" in message) start(opened, message.start[0], message.start[1]);
    if ("notice" in message) notice.textContent = message.notice;
    if ("end" in message) end(message.end);
    if ("taken" in message) {
      keysOnTheirWay -= message.taken;
      sendKeys();
    }
  };
  opened.onclose = () => {
    socket = null;
    if (hasEnded) return;
    notice.textContent = "The portal was lost. Trying again…";
    setTimeout(reconnect, RETRY_MS);
  };
}

// A WebSocket does not tell why it was refused, so the page is asked for first.
async function reconnect() {
  const status = (await fetch(location.pathname).catch(() => null))?.status ?? 0;
  if (status >= 400 && status < 500) end("This shell has ended, or your session has.");
  else connect();
}

terminal.loadAddon(fit);
terminal.open(place);
fit.fit();
terminal.focus();
terminal.onData((/** @type {string} */ text) => press(new TextEncoder().encode(text)));
terminal.onBinary((/** @type {string} */ text) => press(Uint8Array.from(text, (letter) => letter.charCodeAt(0))));
terminal.onResize(tellSize);
new ResizeObserver(() => fit.fit()).observe(place);
connect();
