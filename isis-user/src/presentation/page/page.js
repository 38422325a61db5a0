"use strict";
// The daemon draws the page. This keeps it fresh, follows its links in place, and zooms the map.

const root = document.documentElement;
const isLive = root.hasAttribute("data-live");
const all = (selector) => [...document.querySelectorAll(selector)];
const parameters = () => new URLSearchParams(location.search);

// Makes `old` like `fresh` with the fewest changes, so that focus, scrolling and selection survive.
function patch(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  if (old.isEqualNode(fresh)) return;
  for (const name of old.getAttributeNames()) {
    if (name !== "style" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const wanted = new Set([...fresh.children].map((child) => child.id));
  for (const child of [...old.children]) if (child.id && !wanted.has(child.id)) child.remove();
  const byId = new Map([...old.children].map((child) => [child.id, child]));
  let next = old.firstChild;
  for (const child of [...fresh.childNodes]) {
    const twin = child.id ? byId.get(child.id) : !next?.id && next?.nodeName === child.nodeName && next;
    if (twin && twin === next) next = next.nextSibling;
    else old.insertBefore(twin || child, next);
    if (twin) patch(twin, child);
  }
  while (next?.nextSibling) next.nextSibling.remove();
  next?.remove();
}

const PAUSE_MS = 2000;
const PATIENCE_MS = 6000;
const policy = (page) => page?.querySelector("meta[http-equiv=Content-Security-Policy]")?.content;
let request, timer;

function showGone(isGone) {
  root.toggleAttribute("data-gone", isGone);
  document.getElementById("gone").hidden = !isGone;
  if (!isGone) return;
  document.querySelector("#as-of .live").textContent = "Last heard";
  document.title = document.title.replace(/^\w+/, "UNKNOWN");
}

function refresh(then) {
  clearTimeout(timer);
  request?.abort();
  const started = performance.now();
  // Unlike fetch, it yields a document without any string being turned into markup.
  const mine = (request = new XMLHttpRequest());
  mine.open("GET", location.pathname + location.search);
  mine.responseType = "document";
  mine.timeout = PATIENCE_MS;
  mine.onload = mine.onerror = mine.ontimeout = () => {
    // A page that is slow to make is asked for less often.
    const pause = Math.min(Math.max(PAUSE_MS, 10 * (performance.now() - started)), PATIENCE_MS);
    timer = setTimeout(refresh, pause);
    const page = mine.status === 200 && mine.response?.querySelector("footer") ? mine.response : null;
    showGone(!policy(page));
    if (!policy(page)) return;
    if (policy(page) !== policy(document)) return location.reload(); // Another version has started.
    document.title = page.title;
    for (const part of ["#as-of", "main"]) patch(document.querySelector(part), page.querySelector(part));
    size();
    then?.();
  };
  mine.send();
}

// The map scrolls like anything else; zooming only sets its size.
const LEGIBLE = 0.75;
let zoom = Number(parameters().get("zoom")) || null;

function fit(map) {
  const [box, frame] = [map.viewBox.baseVal, map.parentNode];
  return Math.min((frame.offsetWidth - 4) / box.width, (frame.offsetHeight - 4) / box.height, 1.15);
}

const scale = (map) => Math.max(fit(map), Math.min(zoom ?? 0, 3));

function size() {
  for (const map of all("svg.map")) {
    map.style.width = `${map.viewBox.baseVal.width * scale(map)}px`;
    map.style.height = `${map.viewBox.baseVal.height * scale(map)}px`;
    // A fault's label can be read from afar.
    map.style.setProperty("--magnify", Math.max(1, LEGIBLE / scale(map)));
  }
}

function remember(query, how) {
  zoom ? query.set("zoom", zoom.toFixed(2)) : query.delete("zoom");
  const search = query.size ? `?${query}` : "";
  if (isLive) history[how](null, "", location.pathname + search);
}

function zoomBy(map, factor) {
  const [frame, before] = [map.parentNode, scale(map)];
  const [x, y] = [frame.clientWidth / 2, frame.clientHeight / 2];
  const centre = [(frame.scrollLeft + x) / frame.scrollWidth, (frame.scrollTop + y) / frame.scrollHeight];
  zoom = before * factor > fit(map) ? Math.min(before * factor, 3) : null;
  size();
  frame.scrollTo(centre[0] * frame.scrollWidth - x, centre[1] * frame.scrollHeight - y);
  remember(parameters(), "replaceState");
}

// Brings what is chosen to the middle of the map, at a size that can be read.
function reveal() {
  if (!isLive && location.hash) {
    for (const it of all(".map a")) it.setAttribute("aria-current", it.getAttribute("href") === location.hash);
  }
  const chosen = all(".span[aria-current=true]")[0] ?? all(".router[aria-current=true]")[0];
  const target = chosen ?? all(".router.own")[0];
  const map = target?.ownerSVGElement;
  if (!map) return;
  if ((chosen || innerWidth < 700) && scale(map) < LEGIBLE * 0.8) zoom = LEGIBLE;
  size();
  const [it, frame] = [target, map.parentNode].map((element) => element.getBoundingClientRect());
  map.parentNode.scrollBy((it.left + it.right - frame.left - frame.right) / 2, (it.top + it.bottom - frame.top - frame.bottom) / 2);
}

function go(query) {
  remember(query, "pushState");
  refresh(() => {
    reveal();
    const panel = document.querySelector("figure aside");
    panel?.scrollIntoView({ block: "nearest" });
    if (document.activeElement === document.body) panel?.focus({ preventScroll: true });
  });
}

let drag = null;

addEventListener("click", (event) => {
  if (drag?.hasMoved && event.detail) return event.preventDefault();
  const button = event.target.closest("[data-zoom]");
  if (button) return zoomBy(button.closest("figure").querySelector(".map"), Number(button.dataset.zoom));
  const href = event.target.closest("a")?.getAttribute("href");
  if (!href?.startsWith("?") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(new URLSearchParams(href));
});

addEventListener("submit", (event) => {
  event.preventDefault();
  const field = event.target.elements.router;
  const text = field.value.trim().toLowerCase();
  if (isLive) {
    const query = parameters();
    for (const key of ["link", "level", "router"]) query.delete(key);
    if (text) query.set("router", field.value.trim());
    return go(query);
  }
  const named = (test) => all(".router").find((it) => test(it.dataset.name.toLowerCase(), it.id));
  const found = named((name) => name === text) ?? named((name, id) => name.includes(text) || id.includes(text, 8));
  if (found) location.hash = found.getAttribute("href");
  field.setCustomValidity(found ? "" : "No router in this file matches.");
  field.reportValidity();
});

addEventListener("input", (event) => event.target.setCustomValidity(""));

addEventListener("keydown", (event) => {
  if (event.target.id === "search" || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape") all(".close").find((it) => it.offsetParent)?.click();
  if (event.key !== "/") return;
  event.preventDefault();
  document.getElementById("search").select();
});

addEventListener("pointerdown", (event) => {
  const frame = event.pointerType === "mouse" && event.target.closest(".viewport");
  drag = frame && { frame, x: event.clientX, y: event.clientY, hasMoved: false };
});

addEventListener("pointermove", (event) => {
  if (!drag || event.buttons !== 1) return;
  drag.hasMoved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 4;
  drag.frame.scrollBy(-event.movementX, -event.movementY);
});

addEventListener("dragstart", (event) => drag && event.preventDefault());
addEventListener("resize", size);
size();
reveal();
if (isLive) {
  addEventListener("popstate", () => refresh(reveal));
  // A hidden tab's timers run late, and what it shows may be old.
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  timer = setTimeout(refresh, PAUSE_MS);
} else {
  addEventListener("hashchange", reveal);
}
