// A page opened from a file cannot ask whether the file has changed, so it reloads, and then puts the reader back.
const follow = document.getElementById("follow");
const stale = document.getElementById("stale");
const all = (selector) => [...document.querySelectorAll(selector)];

const checkAge = () => (stale.hidden = Date.now() / 1000 - Number(stale.dataset.written) < 180);
checkAge();

history.scrollRestoration = "manual";
if (history.state) {
  const { open, sideways, anchor, top, fallback } = history.state;
  for (const fold of all("details")) fold.open = open.includes(fold.id);
  for (const [id, left] of sideways) document.getElementById(id)?.scrollTo(left, 0);
  const place = document.getElementById(anchor)?.getBoundingClientRect();
  scrollTo(0, place ? scrollY + place.top - top : fallback);
}

let busyAt = performance.now();
for (const kind of ["scroll", "pointerdown", "keydown"]) {
  addEventListener(kind, () => (busyAt = performance.now()), { capture: true, passive: true });
}

// A page that is slow to load reloads less often.
const pause = Math.min(Math.max(2000, 5 * performance.now()), 20000);
const timer = setInterval(() => {
  checkAge();
  if (!follow.checked || String(getSelection()) || performance.now() - busyAt < pause) return;
  clearInterval(timer);
  const open = all("details[open]").map((fold) => fold.id);
  const shown = all("section > .table, details[open] > .table");
  const sideways = shown.map((table) => [table.id, table.scrollLeft]);
  // The place is kept from the top of a section, because those above it grow and shrink.
  const anchor = all("section, details[open]").findLast((part) => part.getBoundingClientRect().top <= 0);
  const top = anchor?.getBoundingClientRect().top;
  history.replaceState({ open, sideways, anchor: anchor?.id, top, fallback: scrollY }, "");
  location.reload();
}, 250);
