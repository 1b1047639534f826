// The charts of the view: what each draws, and what it says of a column.

import { COLOURS, Chart, isAllLost } from "./charts.js";
import { $, clock, count, counted, dated, decibels, element, isNumber, joined, show, showItem, signed } from "./text.js";

const DELAY_COLOURS = [[110, 90, 220], [55, 140, 220], [35, 185, 165], [125, 210, 80], [253, 231, 37]];
const SHADES = Array.from({ length: 33 }, (_, i) => delayColour(i / 32));
const KIND_COLOURS = new Map(Object.entries(
  { tone: "#d2a8ff", direction: "#56d4dd", burst: "#ffa657", impulse: "#7ee787", coloured: "#f778ba" }));
const SITE_ROW = 22; // pixels

const sum = (columns, key) => columns.reduce((total, column) => total + (column[key] ?? 0), 0);
const largest = (values, least) => values.filter(isNumber).reduce((most, value) => Math.max(most, value), least);
const quantile = (sorted, share) => sorted[Math.max(Math.ceil(share * sorted.length) - 1, 0)];
const kindColour = (kind) => KIND_COLOURS.get(kind) ?? COLOURS.text;
const perBlock = (column, total) => (isAllLost(column) ? null : total / (column.count - (column.lost ?? 0)));
const loadOf = (column) => perBlock(column, column.load);
const latencyOf = (column) => (isAllLost(column) ? null : column.latency_ms);
const worst = (column) => (column.reports > 1 ? " at worst" : "");

// The range of an axis that holds these values.
export function around(values, margin = 1) {
  const numbers = values.filter(isNumber);
  return numbers.length ? [-largest(numbers.map((value) => -value), -Infinity) - margin, largest(numbers, -Infinity) + margin] : [0, 1];
}

function delayColour(share) {
  const place = share * (DELAY_COLOURS.length - 1), below = Math.min(Math.floor(place), DELAY_COLOURS.length - 2);
  const [from, to] = DELAY_COLOURS.slice(below);
  return `rgb(${from.map((part, i) => Math.round(part + (to[i] - part) * (place - below)))})`;
}

export function detectionIn(column, device) {
  const i = column.detections?.findIndex(([own]) => own === device) ?? -1;
  return i < 0 ? null : { delay: column.detections[i][1], snr: column.detections[i][2], ...column.details?.[i] };
}

export function describeDevice(column, device) {
  if (!column.detections) return [];
  if (device === undefined) return [counted(column.load, "device")];
  const found = detectionIn(column, device);
  if (!found) return [`device ${device}: not declared`];
  const hearing = (delay, snr) => joined([`delay ${delay} symbols`, isNumber(snr) && decibels(snr)], ", ");
  return [
    `device ${device}: ${hearing(found.delay, found.snr)}`,
    isNumber(found.frequency_offset_hz) && `offset ${signed(found.frequency_offset_hz)} Hz`,
    found.payload !== undefined && (found.payload ? `payload ${found.payload}` : "packet failed"),
    found.changed && "changed from what was learnt of it",
    found.faint && "as faint as a false alarm",
    ...Object.entries(found.sites ?? {}).map(([name, heard]) => `${name}: ${hearing(...heard)}`),
  ];
}

const devices = {
  chart: new Chart($("devices")),
  maxDelay: 1,
  draw(columns, { status, chosen, isCoarse }) {
    const { chart } = this;
    chart.canvas.parentNode.hidden = isCoarse;
    if (isCoarse) return;
    const delays = (column) => column.detections?.map(([, delay]) => delay) ?? [];
    this.maxDelay = status.max_delay ?? Math.ceil(largest(columns.flatMap(delays), this.maxDelay));
    const colour = (delay) => SHADES[Math.round(32 * Math.min(Math.max(delay, 0) / (this.maxDelay || 1), 1))];
    chart.begin(columns, "device", [-0.5, status.last_device + 0.5], { isWhole: true });
    if (chosen !== null) chart.band(chosen - 0.5, chosen + 0.5);
    // The fewer the marks, the larger each may be.
    const least = Math.min(Math.max(Math.floor(Math.sqrt(chart.width * chart.height / sum(columns, "load")) / 3), 1), 3);
    columns.forEach((column, index) => {
      for (const [device, delay] of column.detections ?? []) chart.box(index, device - 0.5, device + 0.5, colour(delay), least);
      if (column.flagged) chart.box(index, chart.high, chart.high, column.numerical_failure ? "#f778ba" : "#e3b341", 8);
    });
    if (chosen !== null) chart.dots((column) => detectionIn(column, chosen) && chosen, "#fff", 5);
    chart.finish({ hasLabels: true });
    show("max-delay", String(this.maxDelay));
    $("unlocked-key").hidden = !columns.some((column) => column.status === "unlocked");
    $("failure-key").hidden = !columns.some((column) => column.numerical_failure);
    $("restart-key").hidden = !sum(columns, "restarts");
  },
  // Where rows are thinner than the pointer, it means the nearest device that is there.
  deviceAt(column, y) {
    const { chart } = this, value = chart.valueAt(y), distance = (device) => Math.abs(device - value);
    const reach = Math.max(0.5, 4 * (chart.high - chart.low) / chart.height);
    const near = (column.detections ?? []).map(([device]) => device).filter((device) => distance(device) <= reach);
    return near.sort((a, b) => distance(a) - distance(b))[0] ?? Math.min(Math.max(Math.round(value), 0), chart.high - 0.5);
  },
  isMarked(column, y) {
    return (column.flagged && y < this.chart.y(this.chart.high) + 6) || detectionIn(column, this.deviceAt(column, y));
  },
  describe: describeDevice,
};

function drawLoad(chart, columns) {
  chart.begin(columns, "devices", [0, 1.1 * largest(columns.map(loadOf), 1)], { isWhole: true });
  chart.bars(loadOf, "#2f5f9b");
  chart.bars((column) => perBlock(column, column.packets - column.delivered), COLOURS.bad);
  chart.finish();
}

const describeLoad = (column) => [
  !isAllLost(column) && (column.reports > 1 ? `${loadOf(column).toFixed(1)} devices a block` : counted(column.load, "device")),
  column.packets && `${count(column.delivered)} of ${counted(column.packets, "packet")} delivered`,
  column.faint && `${count(column.faint)} more failed, as faint as false alarms`,
];

const load = {
  chart: new Chart($("load")),
  draw(columns) {
    drawLoad(this.chart, columns);
    $("failed-key").hidden = !sum(columns, "packets");
  },
  describe: describeLoad,
};

export const overview = {
  chart: new Chart($("overview")),
  draw(runs, first, stop) {
    drawLoad(this.chart, runs);
    const indexOf = (at) => {
      const index = runs.findLastIndex((run) => run.at <= at);
      return index + (at - runs[index].at) / runs[index].reports;
    };
    if (runs.length) this.chart.frame(indexOf(first), indexOf(stop));
  },
  describe: (run) => [...describeLoad(run), ...sites.describe(run).filter((line) => !line.endsWith(": ok"))],
};

const sites = {
  chart: new Chart($("sites")),
  draw(columns) {
    const { chart } = this, names = [...new Set(columns.flatMap((column) => Object.keys(column.sites ?? {})))].sort().reverse();
    chart.canvas.parentNode.hidden = !names.length;
    chart.canvas.style.height = `${30 + SITE_ROW * names.length}px`;
    if (!names.length) return;
    chart.begin(columns, "site", [0, names.length], { hasGrid: false });
    for (const isUp of [true, false]) {
      columns.forEach((column, index) => Object.entries(column.sites ?? {}).forEach(([name, status]) => {
        const row = names.indexOf(name);
        if ((status === "ok") === isUp) chart.box(index, row + 0.08, row + 0.92, isUp ? "#24583a" : COLOURS.bad, isUp ? 1 : 3);
      }));
    }
    names.forEach((name, row) => chart.label(name.length > 24 ? `${name.slice(0, 23)}…` : name, chart.x(0), chart.y(row + 0.5)));
  },
  isMarked: (column) => Object.values(column.sites ?? {}).some((status) => status !== "ok"),
  describe: (column) => Object.entries(column.sites ?? {}).map(([name, status]) => `${name}: ${status}`),
};

const snr = {
  chart: new Chart($("snr")),
  draw(columns, { status: { edge_snr_db: edge } }) {
    const { chart } = this;
    chart.begin(columns, "dB", around([edge, ...columns.flatMap((column) => [column.sensitivity_db, ...column.snr_db ?? []])]));
    columns.forEach((column, index) => column.snr_db && chart.box(index, column.snr_db[0], column.snr_db[2], "#26405f", 1));
    chart.dots((column) => column.snr_db?.[1]);
    chart.dots((column) => column.sensitivity_db, "#ffa657");
    if (isNumber(edge)) chart.dashedLine(edge);
    chart.finish();
    $("edge-key").hidden = !isNumber(edge);
    $("sensitivity-key").hidden = !columns.some((column) => isNumber(column.sensitivity_db));
  },
  describe: (column) => [
    column.snr_db && `median ${decibels(column.snr_db[1])}, from ${column.snr_db[0].toFixed(1)} to ${decibels(column.snr_db[2])}`,
    isNumber(column.sensitivity_db) && `sensitivity ${decibels(column.sensitivity_db)}${worst(column)}`,
    isNumber(column.noise_power) && `noise power ${column.noise_power.toPrecision(3)}`,
  ],
};

const interference = {
  chart: new Chart($("interference")),
  draw(columns, { status }) {
    const { chart } = this, all = columns.flatMap((column) => column.interference ?? []);
    chart.canvas.parentNode.hidden = !status.total?.interference.length;
    if (chart.canvas.parentNode.hidden) return;
    const kinds = [...new Set(all.map(([kind]) => kind))].sort();
    chart.begin(columns, "dB", around([0, ...all.map(([, level]) => level)], 2));
    for (const kind of kinds) chart.dots((column) => column.interference?.find(([own]) => own === kind)?.[1], kindColour(kind), 3);
    chart.finish();
    $("kinds").replaceChildren(...kinds.flatMap((kind) => {
      const swatch = element("i");
      swatch.style.background = kindColour(kind);
      return [swatch, kind];
    }));
  },
  isMarked: (column) => column.interference?.length,
  describe(column) {
    const frequency = (kind) => (kind === "tone" && isNumber(column.tone_hz) ? ` at ${count(column.tone_hz)} Hz` : "");
    const lines = (column.interference ?? []).map(([kind, level]) => `${kind} ${decibels(level)}${frequency(kind)}`);
    return lines.length || isAllLost(column) ? lines : ["no interference"];
  },
};

const latency = {
  chart: new Chart($("latency")),
  draw(columns) {
    this.chart.begin(columns, "ms", [0, 1.1 * largest(columns.map(latencyOf), 1)]);
    this.chart.dots(latencyOf);
    this.chart.finish();
  },
  describe: (column) => [isNumber(latencyOf(column)) && `latency ${column.latency_ms.toFixed(1)} ms${worst(column)}`],
};

export const PLOTS = [devices, load, sites, snr, interference, latency];

export function drawTotals(columns, isCoarse) {
  const [blocks, lost, flagged, packets] = ["count", "lost", "flagged", "packets"].map((key) => sum(columns, key));
  const [from, to] = [columns[0]?.time, columns.at(-1)?.time];
  const latencies = isCoarse ? [] : columns.map(latencyOf).filter(isNumber).sort((a, b) => a - b);
  showItem("span", from && to && `${dated(from)} to ${from.slice(0, 10) === to.slice(0, 10) ? clock(to).slice(0, 8) : dated(to)}`);
  show("blocks", count(blocks));
  show("lost", count(lost), lost && "bad");
  show("flagged", count(flagged), flagged && "warn");
  showItem("restarts", sum(columns, "restarts") && count(sum(columns, "restarts")), "warn");
  show("mean-load", blocks > lost ? (sum(columns, "load") / (blocks - lost)).toFixed(1) : "–");
  showItem("packets", packets && `${count(sum(columns, "delivered"))} of ${count(packets)}`);
  showItem("percentiles", latencies.length && `${[0.5, 0.99].map((share) => quantile(latencies, share).toFixed(1)).join(" / ")} ms`);
  showItem("noise", columns.findLast((column) => isNumber(column.noise_power))?.noise_power.toPrecision(3));
}

$("scale").style.background = `linear-gradient(90deg, ${[0, 0.25, 0.5, 0.75, 1].map(delayColour)})`;
