// A page opened from a file cannot ask whether the file has changed, so it reloads, and then puts the reader back.
const follow = document.getElementById("follow");
const stale = document.getElementById("stale");
const all = (selector) => [...document.querySelectorAll(selector)];

const checkAge = () => (stale.hidden = Date.now() / 1000 - Number(stale.dataset.written) < 180);
checkAge();

history.scrollRestoration = "manual";
if (history.state) {
  const { open, sideways, top } = history.state;
  for (const fold of all("details")) fold.open = open.includes(fold.id);
  for (const [id, left] of sideways) document.getElementById(id)?.scrollTo(left, 0);
  scrollTo(0, top);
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
  history.replaceState({ open, sideways: shown.map((table) => [table.id, table.scrollLeft]), top: scrollY }, "");
  location.reload();
}, 250);
