// The first screen, which answers "is all well?". It is about the latest reports, wherever the view is.

import { $, count, counted, dated, decibels, duration, element, isNumber, joined, percent, show, showItem } from "./text.js";

// These are the limits of the alerts in deploy/prometheus.
const MOST_LOST = 0.01;
const LEAST_DELIVERED = 0.9;
const MOST_FLAGGED = 0.1; // of the blocks: an odd one is normal on real air
const FIRST_BUTTONS = 12;

export const STATES = {
  quiet: { tone: "bad", meaning: "silent for far longer than usual" },
  failing: { tone: "bad", meaning: "heard, but its packets fail" },
  fading: { tone: "warn", meaning: "falling towards the sensitivity" },
  weak: { tone: "warn", meaning: "under the sensitivity" },
  moved: { tone: "warn", meaning: "changed in the last day" },
  unheard: { tone: "idle", meaning: "never, or only as false alarms" },
  ok: { tone: "good", meaning: "" },
};

const rate = (value) => (value ? value.toExponential(1) : "0");
const expanded = new Set();

// Each of these draws one tile, and returns what is wrong there, as pairs of a tone and a phrase.
function drawReports({ total, recent, locked }, fault) {
  const isLosing = recent?.lost > MOST_LOST * recent?.count;
  const note = total && joined([
    `${count(total.lost)} of ${counted(total.count, "block")} lost`,
    total.restarts && `${counted(total.restarts, "new stream")}, ${duration(total.gap_s)} gap`,
  ], "\n");
  showItem("coming", fault ? fault.tile : "Coming", fault?.tone ?? (isLosing && "bad"), note);
  return [
    fault && [fault.tone, fault.verdict ?? fault.text],
    locked === false && ["bad", "the block grid is not found"],
    isLosing && ["bad", `${percent(recent.lost, recent.count)} of recent blocks lost`],
    recent?.flagged > MOST_FLAGGED * recent?.count && ["warn", `${percent(recent.flagged, recent.count)} of recent blocks flagged`],
  ];
}

function drawPackets({ total, recent }) {
  if (!total?.packets) return showItem("delivered", "");
  const { delivered, packets } = recent, isFailing = delivered < LEAST_DELIVERED * packets;
  const note = joined([
    `${count(delivered)} of ${count(packets)} of late`,
    packets < total.packets && `${percent(total.delivered, total.packets)} of all ${count(total.packets)}`,
  ], "\n");
  showItem("delivered", packets ? percent(delivered, packets) : "None of late", isFailing && "bad", note);
  return [isFailing && ["bad", `only ${percent(delivered, packets)} of packets delivered`]];
}

function drawSites({ sites = {} }) {
  const all = Object.entries(sites), down = all.filter(([, status]) => status !== "ok");
  const note = down.length ? down.map(([name, status]) => `${name}: ${status}`).join("\n") : Object.keys(sites).join(", ");
  showItem("up", all.length && `${all.length - down.length} of ${all.length} ok`, down.length && "bad", note);
  return [down.length && ["bad", down.length > 1 ? `${down.length} sites not ok` : `site ${down[0][0]}: ${down[0][1]}`]];
}

function drawDevices({ states }) {
  const troubled = Object.keys(STATES).filter((state) => states[state] && !["ok", "unheard"].includes(state));
  const heard = troubled.reduce((total, state) => total + states[state], states.ok);
  const note = joined([`of ${count(heard)} heard`, states.unheard && `${count(states.unheard)} unheard`], "\n");
  const text = troubled.length ? `${count(heard - states.ok)} to check` : `${count(heard)} well`;
  showItem("well", (heard || states.unheard) && text, STATES[troubled[0]]?.tone, note);
  return troubled.map((state) => [STATES[state].tone, `${counted(states[state], "device")} ${state}`]);
}

function drawQuality({ sensitivity_db: sensitivity, edge_snr_db: edge, decoys, ceiling }) {
  const isDeaf = isNumber(sensitivity) && sensitivity > edge, isOver = Boolean(ceiling) && decoys.low > ceiling;
  showItem("sensitivity", isNumber(sensitivity) && decibels(sensitivity), isDeaf && "bad", isNumber(edge) && `the edge is at ${edge} dB`);
  const note = `${count(decoys.declared)} of ${count(decoys.tried)} decoys\n${rate(decoys.low)} to ${rate(decoys.high)}`;
  showItem("false-alarms", decoys.tried && rate(decoys.rate), isOver && "bad", note + (ceiling ? `\nceiling ${rate(ceiling)}` : ""));
  return [isDeaf && ["bad", "the cell's edge is too weak to be heard"], isOver && ["bad", "false alarms over the ceiling"]];
}

function drawTroubles(status) {
  for (const [state, devices] of Object.entries(status.troubles)) {
    const row = $(`${state}-devices`) ?? $("troubles").appendChild(troubleRow(state));
    const [label, list] = row.children, listed = expanded.has(state) ? devices : devices.slice(0, FIRST_BUTTONS);
    row.hidden = !devices.length;
    label.firstChild.textContent = `${count(status.states[state])} ${state}`;
    // The buttons are made anew only for other devices, so that they keep their place and the focus.
    const numbers = listed.toSorted((a, b) => a - b), rest = status.states[state] - listed.length;
    const key = `${numbers} ${rest > 0} ${expanded.has(state)}`;
    if (list.dataset.key === key) continue;
    list.dataset.key = key;
    list.replaceChildren(...numbers.map((device) => Object.assign(element("button", device), { value: device })));
    if (!rest) continue;
    const more = list.appendChild(expanded.has(state) ? element("span", "and more", "note") : element("button", "more…"));
    more.onclick = () => {
      expanded.add(state);
      drawTroubles(status);
    };
  }
}

function troubleRow(state) {
  const row = Object.assign(element("div"), { id: `${state}-devices` }), label = element("span");
  label.append(element("b", "", STATES[state].tone), element("span", STATES[state].meaning, "note"));
  row.append(label, element("span", "", "devices"));
  return row;
}

// Why reports are not coming, or nothing if they are.
function faultOf({ isAway, loading, silent_s: silence, patience_s: patience }) {
  if (isAway) return { tone: "bad", text: "the monitor does not answer", tile: "Unknown" };
  if (loading) return { tone: "idle", text: "reading the log", tile: "Loading" };
  if (silence === null) return { tone: "bad", text: "no reports yet", tile: "None yet" };
  if (silence > patience) return { tone: "bad", text: `no reports for ${duration(silence)}`, tile: "Stopped", verdict: "reports have stopped" };
}

export function drawStatus(status, isPaused) {
  const fault = faultOf(status), isCurrent = !fault && !isPaused;
  show("state", joined([isPaused && "paused", fault?.text ?? (!isPaused && "live")]), fault?.tone ?? (isPaused ? "warn" : "good"));
  $("lock").hidden = status.locked === undefined;
  show("lock", `${fault ? "was " : ""}${status.locked ? "locked" : "unlocked"}`, status.locked ? (isCurrent ? "good" : "idle") : "bad");
  show("source", joined([status.source, status.stream && `stream ${status.stream}`, status.time && `last report ${dated(status.time)} UTC`]));
  const tiles = status.run ? [drawPackets, drawSites, drawDevices, drawQuality] : [];
  const wrong = [drawReports(status, fault), ...tiles.map((draw) => draw(status))].flat().filter(Boolean);
  const tone = ["bad", "warn", "idle"].find((each) => wrong.some(([own]) => own === each)) ?? "good";
  const verdict = joined(wrong.map(([, phrase]) => phrase.replace(/^([\d,]+) /, "$1\u00a0"))) || "all is well";
  show("verdict", verdict[0].toUpperCase() + verdict.slice(1), tone);
  if (status.run) drawTroubles(status);
}
