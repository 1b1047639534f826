// Figures as text, and text into the page. Whatever comes from a report is only ever set as textContent.

export const $ = (id) => document.getElementById(id);
export const count = (value) => value.toLocaleString("en");
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const clock = (time) => time?.slice(11, 23) ?? "";
export const dated = (time) => time?.slice(0, 19).replace("T", " ") ?? "";
export const signed = (value) => (value > 0 ? `+${value}` : String(value));
export const decibels = (value) => `${value.toFixed(1)} dB`;
export const joined = (parts, between = " · ") => parts.filter(Boolean).join(between);
export const isNumber = (value) => typeof value === "number";

// It is rounded down, so that 100% means all.
export const percent = (part, whole) => `${Math.floor(1000 * part / whole) / 10}%`;

export function duration(seconds) {
  const [unit, size] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${count(Math.round(seconds / size))} ${unit}`;
}

export const element = (tag, text = "", className = "") => Object.assign(document.createElement(tag), { textContent: text, className });

// Text that has not changed is left alone, or it could not be selected, and a screen reader would repeat it.
export function show(id, text, tone) {
  if ($(id).textContent !== text) $(id).textContent = text;
  for (const each of ["good", "warn", "bad", "idle"]) $(id).classList.toggle(each, each === tone);
}

// The same for a figure in a list, whose whole item is hidden while there is nothing to say.
export function showItem(id, text, tone, note) {
  $(id).parentNode.hidden = !text;
  show(id, text || "", tone);
  if (note !== undefined) show(`${id}-note`, note || "");
}

export async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(30_000) });
  return response.json();
}
