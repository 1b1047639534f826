// The one cursor of all the charts. The pointer or the keyboard moves it, and a box beside it tells what is there.

import { $, clock, count, counted, duration, joined } from "./text.js";

const REACH = 4; // pixels, within which a thin mark draws the pointer to itself
const FLAGS = ["saturated", "foreign", "numerical_failure"];

const isFault = (column) => column.lost || column.restarts || column.flagged;

// Either { plot, x, y }, of the pointer, or { plot, at, device }, of the keyboard.
let cursor = null;

// A plot is a chart with `describe(column, device)` and `open(column, device)`. It may have `isMarked(column, y)`, for
// what the pointer should find easily, and `deviceAt(column, y)`. `hold()` and `page(direction)` act on the view.
export function attach(plot, { hold, page }) {
  const { canvas } = plot.chart;
  Object.assign(canvas, { tabIndex: 0, role: "application" });
  canvas.setAttribute("aria-describedby", "keys");
  const point = (event) => move({ plot, x: event.offsetX, y: event.offsetY });
  canvas.onpointermove = canvas.onpointerdown = point;
  // A finger leaves as soon as it is lifted, and what it touched must still be read.
  canvas.onpointerleave = (event) => event.pointerType === "touch" || leave(plot);
  canvas.onblur = () => leave(plot);
  canvas.onclick = () => open();
  canvas.onkeydown = async (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey || !plot.chart.columns.length) return;
    const action = actionOf(event, plot, page);
    if (!action) return;
    event.preventDefault();
    hold();
    await action();
    $("spoken").textContent = $("pointed").textContent;
  };
}

function actionOf({ key, shiftKey }, plot, page) {
  const here = cursor?.plot === plot ? locate() : null, { chart } = plot;
  const go = (column, device) => column && move({ plot, at: column.at, device });
  const turn = async (direction, index) => {
    if (await page(direction)) go(chart.columns.at(index));
  };
  const step = (direction) => {
    if (!here && !shiftKey) return go(chart.columns.at(-1));
    const onward = (column) => (column.at - (here?.column.at ?? Infinity)) * direction > 0;
    const find = () => chart.columns.filter((each) => onward(each) && (!shiftKey || isFault(each))).at(direction > 0 ? 0 : -1);
    if (find() || shiftKey) return go(find(), here?.device);
    return page(direction).then(() => go(find(), here.device));
  };
  const climb = (direction) => {
    const column = here?.column ?? chart.columns.at(-1), from = here?.device ?? -direction * Infinity;
    const devices = (column.detections ?? []).map(([device]) => device).filter((device) => (device - from) * direction > 0);
    go(column, devices.sort((a, b) => (a - b) * direction)[0] ?? here?.device);
  };
  return {
    ArrowLeft: () => step(-1),
    ArrowRight: () => step(1),
    ArrowUp: plot.deviceAt && (() => climb(1)),
    ArrowDown: plot.deviceAt && (() => climb(-1)),
    Home: () => go(chart.columns[0]),
    End: () => go(chart.columns.at(-1)),
    PageUp: () => turn(-1, -1),
    PageDown: () => turn(1, 0),
    Enter: open,
  }[key];
}

function move(place) {
  cursor = place;
  drawCursor();
}

const leave = (plot) => cursor?.plot === plot && move(null);
export const dropCursor = () => move(null);

function open() {
  const plot = cursor?.plot, here = cursor && locate();
  if (!here) return;
  // Opening a device changes the charts' width, so the cursor stays with its column and not with the pixel.
  cursor = { plot, at: here.column.at, device: here.device };
  plot.open(here.column, here.device);
}

function locate() {
  const { plot, x, y, at } = cursor, { chart } = plot;
  const index = at === undefined ? indexNear(plot, x, y) : chart.columns.findLastIndex((column) => column.at <= at);
  const column = chart.columns[index];
  return column && { index, column, device: at === undefined ? plot.deviceAt?.(column, y) : cursor.device };
}

// Where columns are thinner than the marks on them, the pointer means the nearest mark.
function indexNear(plot, x, y) {
  const { chart } = plot, exact = chart.indexAt(x), reach = chart.step < REACH ? REACH / chart.step : 0;
  const near = chart.columns.map((_, index) => index).slice(Math.max(Math.floor(exact - reach), 0), Math.max(Math.ceil(exact + reach), 0));
  near.sort((a, b) => Math.abs(a + 0.5 - exact) - Math.abs(b + 0.5 - exact));
  const tests = [(column) => column.lost || column.restarts, (column) => plot.isMarked?.(column, y), isFault];
  return tests.map((test) => near.find((index) => test(chart.columns[index]))).find((index) => index >= 0) ?? Math.floor(exact);
}

function describe(plot, { column, device }) {
  const isSingle = column.status !== undefined;
  return joined([
    joined([clock(column.time), isSingle ? `block ${column.block}` : counted(column.count, "block")]),
    column.restarts && `new stream ${column.stream ?? ""}${column.gap_s ? `, after ${duration(column.gap_s)} without reports` : ""}`,
    column.lost && `${count(column.lost)} lost${isSingle ? `: ${column.status}` : ""}`,
    ...plot.describe(column, device),
    isSingle ? joined(FLAGS.map((flag) => column[flag] && flag.replace("_", " "))) : column.flagged && `${count(column.flagged)} flagged`,
  ], "\n");
}

// This follows every redraw too, since a live chart moves under a pointer at rest.
export function drawCursor() {
  const here = cursor && locate(), box = $("pointed"), rule = $("rule");
  box.hidden = rule.hidden = !here;
  if (!here) return;
  const { chart } = cursor.plot, { canvas } = chart, x = chart.x(here.index + 0.5), top = canvas.offsetTop;
  if (box.parentNode !== canvas.parentNode) canvas.parentNode.append(rule, box);
  box.textContent = describe(cursor.plot, here);
  Object.assign(rule.style, { left: `${x}px`, top: `${top + chart.y(chart.high)}px`, height: `${chart.height}px` });
  const y = cursor.y ?? (here.device === undefined ? 0 : chart.y(here.device)), room = canvas.clientWidth - box.offsetWidth;
  const left = x + 14 < room ? x + 14 : x - 14 - box.offsetWidth, isCovering = left < 0;
  const boxTop = isCovering ? y + 18 : Math.max(Math.min(y, canvas.clientHeight - box.offsetHeight), 0);
  Object.assign(box.style, { left: `${Math.max(left, 0)}px`, top: `${top + boxTop}px` });
}
