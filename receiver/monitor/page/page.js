// Polls the monitor for reports, and draws them. Text from the stream is only ever set as textContent.

import { Chart, clock, delayColour, isFlagged, isLost, isUnlocked } from "./charts.js";

const POLL_MS = 400, STALE_S = 5, ROWS = 14;
const KIND_COLOURS = new Map(Object.entries(
  { tone: "#d2a8ff", direction: "#56d4dd", burst: "#ffa657", impulse: "#7ee787", coloured: "#f778ba" }));
const $ = (id) => document.getElementById(id);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const largest = (values, least) => values.reduce((most, value) => Math.max(most, value), least);
const smallest = (values, most) => -largest(values.map((value) => -value), -most);
const ascending = (values) => values.filter((value) => value !== null).sort((a, b) => a - b);
const quantile = (sorted, share) => sorted[Math.max(Math.ceil(share * sorted.length) - 1, 0)];
const count = (value) => value.toLocaleString("en");
const rate = (value) => (value ? value.toExponential(1) : "0");
const kindColour = (kind) => KIND_COLOURS.get(kind) ?? "#e6edf3";
// A detection is [device, delay, SNR, payload]. The payload is null where it failed, and absent without packets.
const payloadsOf = (detections) => detections.map((each) => each[3]).filter((payload) => payload !== undefined);
const deliveries = (payloads) => `${count(payloads.filter(Boolean).length)} of ${count(payloads.length)}`;

let about = { seen: 0 }, held = [], devices = 1, maxDelay = 0;
let end = null; // how many reports had come when the view was paused; null while it follows
let map = null; // the chart of devices

function take({ reports, ...news }) {
  if (news.first > about.seen) held = []; // those between have gone from the server
  about = news;
  held = held.concat(reports).slice(-about.length);
  for (const [device, delay] of reports.flatMap((report) => report.detections ?? [])) {
    [devices, maxDelay] = [Math.max(devices, device + 1), Math.max(maxDelay, Math.ceil(delay))];
  }
  [devices, maxDelay] = [Math.max(devices, about.devices ?? 0), Math.max(maxDelay, about.max_delay ?? 0)];
}

async function poll() {
  try {
    const response = await fetch(`reports?seen=${about.seen}`, { signal: AbortSignal.timeout(10_000) });
    const news = await response.json();
    if (about.run && about.run !== news.run) { // the monitor was restarted
      [about, held, end, devices, maxDelay] = [{ seen: 0 }, [], null, 1, 0];
    } else {
      const isFirst = !about.run;
      take(news);
      if (isFirst || news.reports.length) draw();
      if (about.silent_s === null) showState("no reports yet", true);
      else if (about.live && about.silent_s > STALE_S) showState(`no reports for ${Math.round(about.silent_s)} s`, true);
      else showState(about.live ? "live" : "log", false);
    }
  } catch (error) {
    showState("the monitor does not answer", true);
    console.warn(error);
  }
  setTimeout(poll, POLL_MS);
}

function show(id, text, isBad = false) {
  $(id).textContent = text;
  $(id).classList.toggle("bad", isBad);
}
const showState = (text, isBad) => show("state", text, isBad);

function draw() {
  const oldest = about.seen - held.length, width = Math.min(Number($("width").value), held.length);
  const stop = Math.max((end ?? about.seen) - oldest, 0) || width, shown = held.slice(Math.max(stop - width, 0), stop);
  Object.assign($("position"), { min: oldest + width, max: about.seen, value: oldest + stop });
  show("pause", end === null ? "Pause" : "Follow");
  const last = shown.at(-1);
  show("source", [about.source, last?.time?.slice(0, 10), last && `stream ${last.stream}`].filter(Boolean).join(" · "));
  show("max-delay", String(maxDelay));
  const chosen = $("choice").value === "" ? null : Number($("choice").value);
  $("device").hidden = chosen === null;
  drawLock();
  drawTotals(shown);
  drawPackets(shown);
  drawQuality(shown);
  drawDevices(shown, chosen);
  drawStrips(shown);
  drawSnrs(shown);
  drawInterference(shown);
  if (chosen !== null) drawDevice(chosen);
}

// A receiver with a fixed grid has no lock to show. Only a detected block, or an unlocked one, tells its state.
function drawLock() {
  const last = held.findLast((report) => isUnlocked(report) || !isLost(report));
  $("lock").hidden = !last || !(about.follows || held.some(isUnlocked));
  if (last) show("lock", isUnlocked(last) ? "unlocked" : "locked", isUnlocked(last));
}

// The sensitivity is the median of the reports shown. False alarms are rare, so they are over all that are held.
function drawQuality(shown) {
  const sensitivity = quantile(ascending(shown.map((report) => report.sensitivity_db ?? null)), 0.5);
  $("sensitivity").parentNode.hidden = $("sensitivity-key").hidden = sensitivity === undefined;
  show("sensitivity", `${sensitivity?.toFixed(1)} dB`, sensitivity > about.edge_snr_db);
  show("edge", about.edge_snr_db === undefined ? "" : `the edge is at ${about.edge_snr_db} dB`);
  const { decoys, ceiling } = about;
  $("decoys").parentNode.hidden = !decoys?.tried;
  if (!decoys?.tried) return;
  show("false-alarms", `${count(decoys.declared)} of ${count(decoys.tried)} decoys`, Boolean(ceiling) && decoys.low > ceiling);
  show("decoys", `${rate(decoys.rate)} (${rate(decoys.low)} to ${rate(decoys.high)})` + (ceiling ? `, ceiling ${rate(ceiling)}` : ""));
}

function drawTotals(shown) {
  const detected = shown.filter((report) => !isLost(report)), flagged = shown.filter(isFlagged).length;
  const lost = sum(shown.filter(isLost).map((report) => report.count));
  const latencies = ascending(detected.map((report) => report.latency_ms));
  show("blocks", count(sum(shown.map((report) => report.count))));
  show("lost", count(lost), lost > 0);
  show("flagged", count(flagged), flagged > 0);
  show("mean-load", detected.length ? (sum(detected.map((report) => report.detections.length)) / detected.length).toFixed(1) : "–");
  show("percentiles", latencies.length ? `${[0.5, 0.99].map((share) => quantile(latencies, share).toFixed(1)).join(" / ")} ms` : "–");
  show("noise", detected.at(-1)?.noise_power?.toPrecision(3) ?? "–");
}

function drawPackets(shown) {
  const payloads = payloadsOf(shown.flatMap((report) => report.detections ?? []));
  $("delivered").parentNode.hidden = !payloads.length;
  show("delivered", `${Math.floor(1000 * payloads.filter(Boolean).length / payloads.length) / 10}%`); // 100% means all
  show("packets", deliveries(payloads));
}

function drawDevices(shown, chosen) {
  map = new Chart($("devices"), shown, -0.5, devices - 0.5, { ticks: Math.min(devices, 10) });
  const colours = Array.from({ length: 33 }, (_, i) => delayColour(i / 32));
  shown.forEach((report, column) => {
    for (const [device, delay] of report.detections ?? []) {
      map.box(column, device - 0.5, device + 0.5, colours[Math.round(32 * Math.max(delay, 0) / (maxDelay || 1))], 1);
    }
  });
  $("unlocked-key").hidden = !shown.some(isUnlocked);
  $("failure-key").hidden = !shown.some((report) => report.numerical_failure);
  map.markFlagged();
  map.markLost();
  if (chosen !== null) map.outlineRow(chosen - 0.5, chosen + 0.5);
}

function drawStrips(shown) {
  const loads = shown.map((report) => report.detections?.length ?? null);
  drawDots("load", shown, loads, 0, 1.1 * largest(loads, 3));
  const latencies = shown.map((report) => (isLost(report) ? null : report.latency_ms));
  drawDots("latency", shown, latencies, 0, 1.1 * largest(latencies, 1), true);
}

function drawSnrs(shown) {
  const snrs = shown.map((report) => ascending((report.detections ?? []).map((detection) => detection[2])));
  const sensitivities = shown.map((report) => report.sensitivity_db ?? null), edge = about.edge_snr_db ?? null;
  const ends = snrs.flatMap((each) => (each.length ? [each[0], each.at(-1)] : []));
  const chart = new Chart($("snr"), shown, ...around(ascending([...ends, ...sensitivities, edge])));
  snrs.forEach((each, column) => {
    if (!each.length) return;
    chart.box(column, each[0], each.at(-1), "#58a6ff40");
    chart.box(column, quantile(each, 0.5), quantile(each, 0.5));
  });
  sensitivities.forEach((value, column) => value !== null && chart.box(column, value, value, "#ffa657"));
  $("edge-key").hidden = edge === null;
  if (edge !== null) chart.dashedLine(edge);
  chart.markLost();
}

function drawInterference(shown) {
  $("interference-strip").hidden = !held.some((report) => report.interference?.length);
  if ($("interference-strip").hidden) return;
  const all = shown.flatMap((report) => report.interference ?? []);
  const chart = new Chart($("interference"), shown, ...around([0, ...all.map(([, level]) => level)]), { ticks: 4 });
  shown.forEach((report, column) => {
    for (const [kind, level] of report.interference ?? []) chart.box(column, level, level, kindColour(kind), 3);
  });
  chart.markLost();
  $("kinds").replaceChildren(...[...new Set(all.map(([kind]) => kind))].sort().flatMap((kind) => {
    const swatch = document.createElement("i");
    swatch.style.background = kindColour(kind);
    return [swatch, kind];
  }));
}

const around = (values) => (values.length ? [smallest(values, Infinity) - 1, largest(values, -Infinity) + 1] : [0, 1]);

function drawDots(id, reports, values, low, high, timeAxis = false) {
  const chart = new Chart($(id), reports, low, high, { timeAxis });
  values.forEach((value, column) => value !== null && chart.box(column, value, value));
  chart.markLost();
}

// Over all the reports that are held, and not only those shown.
function drawDevice(chosen) {
  const own = held.map((report) => report.detections?.find(([device]) => device === chosen) ?? [chosen, null, null]);
  const seen = held.map((report, i) => [report, ...own[i].slice(1)]).filter(([, delay]) => delay !== null);
  const detected = held.filter((report) => !isLost(report)).length, snrs = own.map((detection) => detection[2]);
  const payloads = payloadsOf(own);
  $("payload-heading").hidden = !payloads.length;
  show("device-name", `Device ${chosen}`);
  show("device-totals", `Declared in ${count(seen.length)} of the last ${count(detected)} detected blocks`
    + (payloads.length ? `, and ${deliveries(payloads)} packets delivered` : ""));
  drawDots("device-delay", held, own.map((detection) => detection[1]), -0.2, maxDelay + 0.2);
  drawDots("device-snr", held, snrs, ...around(ascending(snrs)), true);
  $("device-rows").replaceChildren();
  for (const [report, delay, snr, payload] of seen.slice(-ROWS).reverse()) {
    const row = $("device-rows").insertRow();
    for (const text of [clock(report), report.block, delay, snr?.toFixed(1) ?? ""]) row.insertCell().textContent = text;
    if (payload !== undefined) Object.assign(row.insertCell(), { textContent: payload ?? "failed", className: payload ? "hex" : "bad" });
  }
}

// Where rows are thinner than a pixel, the pointer means the nearest device that is there.
function pointedAt(event) {
  const report = map?.reports[map.columnAt(event.offsetX)], value = map?.valueAt(event.offsetY);
  if (!report) return [];
  const reach = Math.max(0.5, 2 * devices / map.height), distance = ([device]) => Math.abs(device - value);
  const near = (report.detections ?? []).filter((each) => distance(each) <= reach).sort((a, b) => distance(a) - distance(b));
  return [report, near[0] ?? [Math.min(Math.max(Math.round(value), 0), devices - 1)]];
}

$("devices").onmousemove = (event) => {
  const [report, [device, delay, snr, payload] = []] = pointedAt(event);
  if (!report) return;
  const found = delay === undefined ? "not declared" : `delay ${delay}` + (snr === null ? "" : `, ${snr} dB`);
  const flags = ["saturated", "foreign", "numerical_failure"].filter((flag) => report[flag]).map((flag) => flag.replace("_", " "));
  if (payload !== undefined) flags.unshift(payload ? `payload ${payload}` : "packet failed");
  const air = (report.interference ?? []).map(([kind, level]) => `${kind} ${level} dB`);
  if (typeof report.sensitivity_db === "number") air.unshift(`sensitivity ${report.sensitivity_db} dB`);
  const what = isLost(report) ? `${count(report.count)} lost: ${report.status}` : [`device ${device}: ${found}`, ...flags, ...air].join(" · ");
  show("pointed", `${clock(report)} · block ${report.block} · ${what}`);
};
const choose = (device) => { $("choice").value = device; draw(); };
$("devices").onclick = (event) => choose(pointedAt(event)[1]?.[0] ?? $("choice").value);
$("close").onclick = () => choose("");
$("pause").onclick = () => { end = end === null ? about.seen : null; draw(); };
$("position").oninput = (event) => { end = event.target.valueAsNumber < about.seen ? event.target.valueAsNumber : null; draw(); };
$("width").onchange = $("choice").oninput = window.onresize = draw;
$("scale").style.background = `linear-gradient(90deg, ${[0, 0.25, 0.5, 0.75, 1].map(delayColour)})`;
poll();
