// Keeps a page up to date. Every page can be read without this.
"use strict";

// A live log drops its oldest lines past this, so that it cannot exhaust the tab.
const MAX_LOG_CHARACTERS = 1_000_000;

const main = document.querySelector("main[data-events]");
const log = document.getElementById("log");
const offline = document.getElementById("offline");

// A reload would break off the request of a form that has just been sent.
let leaving = false;
addEventListener("submit", () => (leaving = true));
addEventListener("pageshow", () => (leaving = false));

let drawing = false;
let drawAgain = false;

// Fetches the page anew and swaps in the part that changes.
async function redraw() {
  if (drawing) {
    drawAgain = true;
    return;
  }
  drawing = true;
  try {
    const response = await fetch(location.href);
    if (response.ok) swap(new DOMParser().parseFromString(await response.text(), "text/html"));
    offline.hidden = response.ok;
  } catch {
    offline.hidden = false;
  }
  drawing = false;
  if (drawAgain) {
    drawAgain = false;
    redraw();
  }
}

function swap(page) {
  if (leaving) return;
  // A new attempt has a new log, so the whole page is out of date.
  if (page.querySelector("main").dataset.edition !== main.dataset.edition) return location.reload();
  document.title = page.title;
  const [old, fresh] = [document, page].map((root) => root.getElementById("live"));
  // An open question stays put until it is answered.
  if (old.innerHTML === fresh.innerHTML || old.querySelector("details[open]") || isBeingAnswered(old)) return;
  const scrolled = [...old.querySelectorAll(".card")].map((card) => card.scrollLeft);
  old.replaceWith(fresh);
  fresh.querySelectorAll(".card").forEach((card, index) => (card.scrollLeft = scrolled[index] ?? 0));
}

function isBeingAnswered(root) {
  return [...root.querySelectorAll("textarea")].some((field) => field.value || field === document.activeElement);
}

function appendLog(html) {
  const following = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
  const lines = document.createElement("span");
  lines.innerHTML = html;
  log.append(lines);
  if (log.textContent.length > MAX_LOG_CHARACTERS) {
    while (log.childElementCount > 1 && log.textContent.length > MAX_LOG_CHARACTERS / 2) log.firstChild.remove();
    log.classList.add("cut");
  }
  if (following) log.scrollTop = log.scrollHeight;
}

function listen(url) {
  const events = new EventSource(url);
  events.onmessage = redraw;
  events.addEventListener("log", (event) => {
    url.searchParams.set("from", event.lastEventId);
    appendLog(JSON.parse(event.data));
  });
  events.onerror = () => {
    redraw();
    // The browser tries again by itself after a broken connection, but not after an error status.
    if (events.readyState === EventSource.CLOSED) setTimeout(() => listen(url), 3000);
  };
}

if (log) log.scrollTop = log.scrollHeight;
if (main) listen(new URL(main.dataset.events, location.href));
