// The panel of one device: its health over the whole run, and its detections in the view.

import { COLOURS, Chart } from "./charts.js";
import { around, describeDevice, detectionIn } from "./plots.js";
import { STATES } from "./status.js";
import { $, clock, count, counted, dated, decibels, element, isNumber, joined, show, signed } from "./text.js";

const MOST_ROWS = 200; // around the marked one, since a table of thousands is slow to draw
const SHORT_PAYLOAD = 8; // hex digits: a longer one gets a line of its own

function plotOf(id, unit, key, margin) {
  return {
    chart: new Chart($(id)),
    draw(columns, device, isCoarse) {
      this.chart.canvas.parentNode.hidden = isCoarse;
      if (isCoarse) return;
      const valueOf = (column) => detectionIn(column, device)?.[key];
      this.isMarked = (column) => detectionIn(column, device);
      this.describe = (column) => describeDevice(column, device);
      this.chart.begin(columns, unit, around(columns.map(valueOf), margin));
      this.chart.dots(valueOf, COLOURS.ink, 3);
      this.chart.finish();
    },
  };
}

export const DEVICE_PLOTS = [plotOf("device-delay", "symbols", "delay", 0.5), plotOf("device-snr", "dB", "snr", 1)];

// Without `health` the monitor does not answer, and what it said of another device must not stay.
export function drawHealth(health) {
  for (const id of ["device-state", "device-facts", "last-heard"]) $(id).hidden = !health;
  if (!health) return;
  const { state, margin_db: margin, fall_db: fall, frequency_offset_hz: offset, moved_symbols: step } = health;
  show("device-state", state, STATES[state].tone);
  const facts = [
    ["State", STATES[state].meaning],
    ["Last heard", health.sightings ? health.last_heard && `${dated(health.last_heard)} UTC` : "never"],
    ["Sightings", count(health.sightings)],
    ["Last reading", health.last_payload, "hex"],
    ["Margin", isNumber(margin) && `${decibels(margin)} over the sensitivity`],
    ["Fall", fall && decibels(fall)],
    ["Frequency offset", isNumber(offset) && `${signed(offset)} Hz`],
    ["Moved", joined([step && `${signed(step)} symbols`, dated(health.moved_at)], ", ")],
  ].filter(([, text]) => text);
  replaceIfChanged($("device-facts"), facts.flatMap(([name, text, style]) => [element("dt", name), element("dd", text, style)]));
  $("last-heard").hidden = !health.sightings;
  $("last-heard").value = health.last_report;
}

// Otherwise a payload could not be selected and copied while reports come.
function replaceIfChanged(parent, children) {
  const isSame = children.length === parent.children.length && children.every((child, i) => child.isEqualNode(parent.children[i]));
  if (!isSame) parent.replaceChildren(...children);
  return !isSame;
}

const isLong = (payload) => payload?.length > SHORT_PAYLOAD;

// Each is a heading, and the cell of a detection, or nothing where it has no such key.
const TABLE = [
  ["Time", ({ column }) => element("td", clock(column.time))],
  ["Block", ({ column }) => element("td", column.block)],
  ["Delay", ({ delay, changed }) => element("td", changed ? `${delay} changed` : delay, changed ? "warn" : "")],
  ["SNR, dB", ({ snr }) => isNumber(snr) && element("td", snr.toFixed(1))],
  ["Site", ({ site }) => site && element("td", site, "text")],
  ["Payload", ({ payload }) => payload !== undefined && !isLong(payload) && element("td", payload ?? "failed", payload ? "hex" : "bad")],
];

// `marked` is the number of the column that was clicked, if any.
export function drawDevice(device, { columns, isCoarse }, marked) {
  const found = columns.flatMap((column) => {
    const detection = detectionIn(column, device);
    return detection ? [{ column, ...detection }] : [];
  }).reverse();
  const nearest = marked === null ? 0 : found.findIndex(({ column }) => column.at <= marked);
  const first = Math.max(Math.min((nearest < 0 ? found.length : nearest) - MOST_ROWS / 2, found.length - MOST_ROWS), 0);
  const listed = found.slice(first, first + MOST_ROWS), packets = found.filter(({ payload }) => payload !== undefined);
  show("device-name", `Device ${device}`);
  show("device-totals", isCoarse ? "Click a moment in a chart to see its detections there." : joined([
    `In view: declared in ${count(found.length)} of ${counted(columns.filter((column) => column.detections).length, "detected block")}`,
    packets.length && `${count(packets.filter(({ payload }) => payload).length)} of ${counted(packets.length, "packet")} delivered`,
    listed.length < found.length && `the table has ${MOST_ROWS}, so click a mark for others`,
  ], "; "));
  for (const plot of DEVICE_PLOTS) plot.draw(columns, device, isCoarse);
  drawTable(listed, marked);
}

function drawTable(listed, marked) {
  const table = TABLE.filter(([, cellOf]) => listed.some(cellOf));
  $("device-headings").replaceChildren(...table.map(([heading]) => element("th", heading)));
  const rows = listed.flatMap((each) => {
    const lines = [table.map(([, cellOf]) => cellOf(each) || element("td"))];
    if (isLong(each.payload)) lines.push([Object.assign(element("td", each.payload, "hex"), { colSpan: table.length })]);
    return lines.map((cells) => {
      const row = Object.assign(element("tr"), { ariaCurrent: each.column.at === marked ? "true" : null });
      row.append(...cells);
      return row;
    });
  });
  const current = replaceIfChanged($("device-rows"), rows) && rows.find((row) => row.ariaCurrent);
  if (current) $("device-table").scrollTop = current.offsetTop - 2 * current.offsetHeight;
}
