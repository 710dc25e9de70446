// Keeps a page up to date. Every page can be read without this.
"use strict";

// A live log drops its oldest lines past this, so that it cannot exhaust the tab.
const MAX_LOG_LINES = 10_000;
const MAX_LOG_CHARACTERS = 2_000_000;
// With the radiator's 4 s between looks, silence shows within 11 s.
const PATIENCE_MS = 6000;

const main = document.querySelector("main[data-events]");
const log = document.getElementById("log");
const offline = document.getElementById("offline");

// A reload would break off the request of a form that has just been sent.
let leaving = false;
addEventListener("submit", () => (leaving = true));
addEventListener("pageshow", () => (leaving = false));

addEventListener("keydown", (event) => {
  const search = document.querySelector("[role=search] [type=search]");
  const menu = document.querySelector(".menu[open]");
  if (event.key === "/" && search && !event.target.matches("input, textarea, select")) {
    event.preventDefault();
    search.focus();
  } else if (event.key === "Escape" && menu) {
    menu.open = false;
    menu.firstElementChild.focus();
  }
});
addEventListener("click", (event) => {
  for (const menu of document.querySelectorAll(".menu[open]")) menu.open = menu.contains(event.target);
});

let drawing = false;
let drawAgain = false;
let drawnAt = Date.now();

// Fetches the page anew, and changes what differs.
async function redraw() {
  drawAgain = drawing;
  if (drawing) return;
  drawing = true;
  try {
    const abort = new AbortController();
    setTimeout(() => abort.abort(), PATIENCE_MS);
    const response = await fetch(location.href, { signal: abort.signal });
    if (response.ok) show(new DOMParser().parseFromString(await response.text(), "text/html"));
    warn(response.ok, response.status === 401 || response.status === 403);
  } catch {
    warn(leaving, false);
  }
  [drawing, drawnAt] = [false, Date.now()];
  if (drawAgain) redraw();
}

function warn(isFresh, isRefused) {
  offline.hidden = isFresh;
  offline.querySelector("span").textContent = isRefused ? "The login or token has ended" : "No word from the server";
}

function show(page) {
  if (leaving) return;
  // A new attempt has a new log, so the whole page is out of date.
  if (page.querySelector("main").dataset.edition !== main.dataset.edition) return location.reload();
  document.title = page.title;
  morph(document.getElementById("live"), page.getElementById("live"));
}

// Only nodes with the same key stand for the same thing, so that no form changes its meaning under a hand.
function keyOf(node) {
  const names = ["id", "data-key", "action", "name"];
  return node.nodeName + (node.getAttribute ? names.map((name) => node.getAttribute(name)) : "");
}

// In place, which keeps the focus, scrolling, open folds and what has been typed.
function morph(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (!old.attributes) return void (old.nodeValue = fresh.nodeValue);
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    value === null ? old.removeAttribute(name) : old.setAttribute(name, value);
  }
  const spare = new Map();
  for (const node of old.childNodes) spare.get(keyOf(node))?.push(node) ?? spare.set(keyOf(node), [node]);
  const pairs = [...fresh.childNodes].map((node) => [spare.get(keyOf(node))?.shift(), node]);
  [...spare.values()].flat().forEach((node) => node.remove());
  let next = old.firstChild;
  for (const [kept, node] of pairs) {
    if (kept) morph(kept, node);
    if (kept && kept === next) next = next.nextSibling;
    // Moving an element would take the focus from it, so those before it give way.
    else if (kept?.attributes && kept.contains(document.activeElement)) next = passTo(kept, next);
    else old.insertBefore(kept ?? node, next);
  }
}

function passTo(node, from) {
  const passed = [];
  for (; from && from !== node; from = from.nextSibling) passed.push(from);
  node.after(...passed);
  return node.nextSibling;
}

function appendLog(html) {
  const following = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
  const gained = document.createElement("template");
  gained.innerHTML = html;
  for (const node of [...gained.content.children]) {
    const [earlier, step] = [node.id && document.getElementById(node.id), log.lastElementChild];
    if (earlier) earlier.replaceWith(node);
    else (node.id && step?.matches("details") ? step : log).append(node);
  }
  const lines = [...log.querySelectorAll("div")];
  if (lines.length > MAX_LOG_LINES || log.textContent.length > MAX_LOG_CHARACTERS) {
    lines.slice(0, -Math.min(MAX_LOG_LINES, lines.length) / 2).forEach((line) => line.remove());
    log.classList.add("cut");
  }
  if (following) log.scrollTop = log.scrollHeight;
}

// A hidden tab lets go of its stream, since a browser has only six connections to a server.
let events;
function listen(url) {
  events?.close();
  if (document.hidden) return;
  const own = (events = new EventSource(url));
  own.onmessage = redraw;
  own.addEventListener("log", (event) => {
    url.searchParams.set("from", event.lastEventId);
    appendLog(JSON.parse(event.data));
  });
  own.onerror = () => {
    redraw();
    // The browser tries again by itself after a broken connection, but not after an error status.
    if (own.readyState === EventSource.CLOSED) setTimeout(() => own === events && listen(url), 3000);
  };
}

// A reload must not make a second token.
if (document.getElementById("made")) history.replaceState(null, "", location.href);
if (log && !location.hash) log.scrollTop = log.scrollHeight;
if (main) {
  const url = new URL(main.dataset.events, location.href);
  listen(url);
  document.addEventListener("visibilitychange", () => listen(url));
  // Ages and progress change without an event, and silence must not pass for good news.
  setInterval(() => {
    const seconds = offline.hidden ? (document.getElementById("live").dataset.every ?? 30) : 2;
    if (!document.hidden && !drawing && Date.now() - drawnAt >= seconds * 1000) redraw();
  }, 250);
}
