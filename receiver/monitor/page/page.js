// Polls the monitor, and ties the controls to the view.

import { attach, drawCursor, dropCursor } from "./cursor.js";
import { DEVICE_PLOTS, drawDevice, drawHealth } from "./device.js";
import { PLOTS, drawTotals, overview } from "./plots.js";
import { drawStatus } from "./status.js";
import { $, ask, count, show } from "./text.js";
import { View, columnAtTime } from "./view.js";

const POLL_MS = 500;
const USUAL_WIDTH = 200; // reports, to which a click on a run zooms in

let status = { seen: 0 };
let view = new View();
let chosen = null; // the device in the panel
let marked = null; // the column that was clicked
let queue = Promise.resolve();
let waiting = null;

async function poll() {
  try {
    const news = await ask(`status?seen=${status.seen}`);
    if (status.run && status.run !== news.run) { // The monitor was restarted, and numbers its columns anew.
      [status, view, marked] = [{ seen: 0 }, Object.assign(new View(), { width: view.width }), null];
    } else {
      status = { ...status, ...news, isAway: false };
    }
  } catch (error) {
    status.isAway = true;
    console.warn(error);
  }
  await refresh(false);
  setTimeout(poll, POLL_MS);
}

// One refresh runs at a time, and calls that come meanwhile share the next, as when the slider is dragged.
function refresh(mustDraw = true) {
  if (waiting) {
    waiting.mustDraw ||= mustDraw;
  } else {
    waiting = { mustDraw };
    queue = queue.then(update).catch(reportError);
  }
  return queue;
}

async function update() {
  let { mustDraw } = waiting;
  waiting = null;
  drawStatus(status, view.isPaused);
  if (!status.run) return;
  let health = null;
  try {
    if (await view.update(status)) mustDraw = true;
    if (chosen !== null) health = await ask(`device?number=${chosen}`);
  } catch (error) { // The next poll tells that the monitor is away, and what the page holds can still be read.
    console.warn(error);
  }
  $("device").hidden = chosen === null;
  drawHealth(health?.device === chosen ? health : null);
  if (mustDraw) drawView();
  drawControls();
  drawCursor();
}

function drawView() {
  const { columns, isCoarse } = view;
  drawTotals(columns, isCoarse);
  for (const plot of PLOTS) plot.draw(columns, { status, chosen, isCoarse });
  if (chosen !== null) drawDevice(chosen, view, marked);
}

function drawControls() {
  const first = view.columns[0]?.at ?? 0, oldest = view.oldest(status);
  overview.draw(status.overview, first, view.end);
  const position = { min: oldest, max: status.seen, value: view.stop ?? status.seen };
  Object.assign($("position"), position, { ariaValueText: $("span").textContent });
  show("pause", view.isPaused ? "Follow" : "Pause", view.isPaused && "warn");
  $("earlier").disabled = first <= oldest;
  $("later").disabled = !view.isPaused || view.end >= status.seen;
  $("moment-label").hidden = !status.time;
  const dropped = status.live
    ? `The monitor holds only the last ${count(status.seen - oldest)} reports singly. To go further back, raise --history or give it the --log.`
    : "Earlier reports have been rotated away, and are left only in the chart of the whole run.";
  const coarse = `Each column stands for up to ${count(view.columns[0]?.reports ?? 0)} reports. Click one to see them singly.`;
  show("notice", view.isCoarse ? coarse : (view.isCut || (view.isPaused && oldest && first <= oldest) ? dropped : ""));
}

function hold() {
  view.pause();
  refresh(false);
}

// Returns whether there was anything to turn to.
async function page(direction) {
  const before = view.end;
  if (!$(direction < 0 ? "earlier" : "later").disabled) view.endAt(before + direction * view.width, status);
  await refresh(false);
  return view.end !== before;
}

function goTo(at) {
  if (view.width === Infinity) $("width").value = view.width = USUAL_WIDTH;
  marked = at;
  view.endAt(at + view.width / 2, status);
  refresh();
}

// Of a run, the view goes to the middle, and is made wide enough to hold all of it if any view is.
function openRun(run) {
  const widths = [...$("width").options].map((option) => Number(option.value)).filter(Number.isFinite);
  const least = Math.max(run.reports, view.width === Infinity ? USUAL_WIDTH : view.width);
  $("width").value = view.width = widths.find((width) => width >= least) ?? widths.at(-1);
  goTo(run.at + Math.floor(run.reports / 2));
}

function openColumn(column, device = chosen) {
  if (view.isCoarse) return openRun(column);
  view.pause();
  marked = column.at;
  choose(device);
}

function choose(device, { isTyped = false, error = "" } = {}) {
  chosen = device;
  if (!isTyped) $("choice").value = device ?? "";
  $("choice").ariaInvalid = String(Boolean(error));
  show("choice-error", error, "bad");
  refresh();
}

$("choice").oninput = () => {
  const text = $("choice").value.trim(), last = status.last_device ?? 0;
  const isDevice = /^\d+$/.test(text) && Number(text) <= last;
  choose(isDevice ? Number(text) : null, { isTyped: true, error: text && !isDevice ? `Devices are numbered 0 to ${last}` : "" });
};
$("troubles").onclick = ({ target }) => target.value && choose(Number(target.value));
$("close").onclick = () => choose(null);
$("last-heard").onclick = ({ target }) => goTo(Number(target.value));
$("earlier").onclick = () => page(-1);
$("later").onclick = () => page(1);
$("moment").onchange = ({ target }) => target.value && goTo(columnAtTime(status, Date.parse(`${target.value}Z`)));
$("pause").onclick = () => {
  if (view.isPaused) view.follow(); else view.pause();
  marked = null;
  refresh();
};
$("position").oninput = ({ target }) => {
  if (view.width === Infinity) $("width").value = view.width = USUAL_WIDTH;
  if (target.valueAsNumber < Number(target.max)) view.endAt(target.valueAsNumber, status); else view.follow();
  refresh(false);
};
$("width").onchange = ({ target }) => {
  view.width = Number(target.value);
  if (view.isPaused) view.endAt(view.width === Infinity ? status.seen : Math.max(view.stop, view.width), { ...status, oldest: 0 });
  refresh();
};
document.onkeydown = ({ key }) => {
  if (key !== "Escape") return;
  dropCursor();
  choose(null);
};
window.onresize = () => refresh();

for (const plot of [...PLOTS, ...DEVICE_PLOTS]) attach(Object.assign(plot, { open: openColumn }), { hold, page });
attach(Object.assign(overview, { open: openRun }), { hold() {}, page: async () => false });
poll();
