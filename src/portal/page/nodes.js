// Narrows the list of nodes as the selector is typed.

const PAUSE_MS = 150;

const box = document.querySelector("input");
let latest = 0;

/** @param {string} selector @param {number} turn */
async function narrow(selector, turn) {
  const url = selector ? `/?${new URLSearchParams({ on: selector })}` : "/";
  history.replaceState(null, "", url);
  const response = await fetch(url).catch(() => null);
  const page = new DOMParser().parseFromString((await response?.text()) ?? "", "text/html");
  const nodes = page.getElementById("nodes");
  if (turn !== latest) return;
  if (nodes) document.getElementById("nodes")?.replaceWith(nodes);
  // The session has ended, or the portal is away. A whole page logs in again, or says why it cannot.
  else location.reload();
}

/** @param {Event} event */
function onChange(event) {
  event.preventDefault();
  const turn = ++latest;
  setTimeout(() => turn === latest && narrow(box?.value ?? "", turn), PAUSE_MS);
}

box?.addEventListener("input", onChange);
box?.form?.addEventListener("submit", onChange);
