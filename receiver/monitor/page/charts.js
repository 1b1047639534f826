// Charts on a canvas, with a column for each report or each run of reports.

import { duration } from "./text.js";

const LEFT = 56, RIGHT = 8, TOP = 8, BOTTOM = 22; // margins, in pixels
const LEAST_STRIPE = 4; // pixels, since one column can stand for very many lost blocks
export const COLOURS = { text: "#e6edf3", dim: "#9aa5b1", grid: "#2b323c", ink: "#58a6ff", bad: "#ff6b63", panel: "#161b22" };

export const isAllLost = (column) => column.lost === column.count;

export class Chart {
  columns = [];

  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
  }

  // Clears the chart and draws its axes, for values from `low` to `high` in `unit`.
  begin(columns, unit, [low, high], { isWhole = false, hasGrid = true } = {}) {
    const { canvas, pen } = this, scale = window.devicePixelRatio;
    [canvas.width, canvas.height] = [canvas.clientWidth * scale, canvas.clientHeight * scale];
    Object.assign(this, { columns, low, high: Math.max(high, low + 1e-3) });
    this.width = canvas.clientWidth - LEFT - RIGHT;
    this.height = canvas.clientHeight - TOP - BOTTOM;
    this.step = this.width / Math.max(columns.length, 1);
    pen.scale(scale, scale);
    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle" });
    this.#drawUnit(unit);
    if (hasGrid) this.#drawValues(isWhole);
    this.#drawTimes();
  }

  x(index) { return LEFT + index * this.step; }
  y(value) { return TOP + this.height * (this.high - value) / (this.high - this.low); }
  indexAt(x) { return (x - LEFT) / this.step; }
  valueAt(y) { return this.high - (y - TOP) / this.height * (this.high - this.low); }

  // A box in one column, from one value to another, and at least `least` pixels high.
  box(index, from, to, colour = COLOURS.ink, least = 2) {
    const left = Math.round(this.x(index)), top = this.y(to), height = this.y(from) - top;
    const extra = Math.max(least - height, 0), width = Math.max(Math.round(this.x(index + 1)) - left, Math.min(least, 3), 1);
    this.pen.fillStyle = colour;
    this.pen.fillRect(left, top - extra / 2, width, height + extra);
  }

  // A mark for each column of which `valueOf` gives a number.
  dots(valueOf, colour = COLOURS.ink, least = 2) {
    this.columns.forEach((column, index) => {
      const value = valueOf(column);
      if (typeof value === "number") this.box(index, value, value, colour, least);
    });
  }

  bars(valueOf, colour) {
    this.columns.forEach((column, index) => valueOf(column) > 0 && this.box(index, 0, valueOf(column), colour, 1));
  }

  dashedLine(value) {
    this.pen.fillStyle = COLOURS.text;
    for (let x = 0; x < this.width - 5; x += 9) this.pen.fillRect(LEFT + x, Math.round(this.y(value)), 5, 1);
  }

  // A band across the chart, with an arrow at each end. Whatever is drawn next lies on top of it.
  band(from, to) {
    const { pen } = this, middle = this.y((from + to) / 2), height = Math.max(this.y(from) - this.y(to), 9);
    pen.fillStyle = "#39414d";
    pen.fillRect(LEFT, middle - height / 2, this.width, height);
    pen.fillStyle = COLOURS.text;
    for (const [x, side] of [[LEFT, -7], [LEFT + this.width, 7]]) pen.fill(new Path2D(`M${x} ${middle}l${side} -5v10z`));
  }

  // A frame around the columns from one index to another.
  frame(from, to) {
    const width = Math.max(this.x(to) - this.x(from), 3);
    Object.assign(this.pen, { strokeStyle: COLOURS.text, fillStyle: "#e6edf322" });
    this.pen.fillRect(this.x(to) - width, TOP - 3, width, this.height + 3);
    this.pen.strokeRect(this.x(to) - width, TOP - 3, width, this.height + 3);
  }

  label(text, x, y, align = "left") {
    const { pen } = this, width = pen.measureText(text).width + 8, left = align === "left" ? x : x - width;
    Object.assign(pen, { fillStyle: "#0d1117d0", textAlign: "left" });
    pen.fillRect(left, y - 8, width, 16);
    pen.fillStyle = COLOURS.text;
    pen.fillText(text, left + 4, y);
  }

  // Draws lost blocks and new streams. It comes last, so that nothing covers them.
  finish({ hasLabels = false } = {}) {
    const lost = this.#hatching("#f85149", "#4a1517"), unlocked = this.#hatching(COLOURS.dim, COLOURS.grid);
    const extra = Math.max(LEAST_STRIPE - this.step, 0);
    this.columns.forEach((column, index) => {
      // A run that is only partly lost leaves half of its column to be seen.
      const height = isAllLost(column) ? this.height : this.height / 2;
      this.pen.fillStyle = column.status === "unlocked" ? unlocked : lost;
      if (column.lost) this.pen.fillRect(this.x(index) - extra / 2, TOP, this.step + extra, height);
    });
    this.columns.forEach((column, index) => column.restarts && this.#drawRestart(column, this.x(index), hasLabels));
  }

  #drawRestart(column, x, hasLabel) {
    this.pen.fillStyle = COLOURS.panel;
    this.pen.fillRect(x - 4, TOP, 8, this.height);
    this.pen.fillStyle = COLOURS.text;
    this.pen.fillRect(x - 1, TOP - 4, 2, this.height + 8);
    const isLate = x > LEFT + this.width / 2, text = `new stream${column.gap_s ? ` after ${duration(column.gap_s)}` : ""}`;
    if (hasLabel) this.label(text, isLate ? x - 5 : x + 5, TOP + 14, isLate ? "right" : "left");
  }

  #hatching(lines, ground) {
    const tile = new OffscreenCanvas(6, 6).getContext("2d");
    tile.fillStyle = ground;
    tile.fillRect(0, 0, 6, 6);
    tile.fillStyle = lines;
    for (let i = 0; i < 12; i++) tile.fillRect(i % 6, (11 - i % 6 + (i > 5)) % 6, 1, 1);
    return this.pen.createPattern(tile.canvas, "repeat");
  }

  #drawUnit(unit) {
    const { pen } = this;
    pen.save();
    Object.assign(pen, { textAlign: "center", fillStyle: COLOURS.dim });
    pen.rotate(-Math.PI / 2);
    pen.fillText(unit, -TOP - this.height / 2, 10);
    pen.restore();
  }

  #drawValues(isWhole) {
    const ticks = Math.max(Math.floor(this.height / Math.max(this.height / 10, 17)), 2);
    const rough = Math.max((this.high - this.low) / ticks, isWhole ? 1 : 0), decade = 10 ** Math.floor(Math.log10(rough));
    const spacing = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
    this.pen.textAlign = "right";
    for (let tick = 0; tick <= ticks; tick++) {
      const value = (Math.ceil(this.low / spacing) + tick) * spacing;
      if (!(value <= this.high)) break;
      this.pen.fillStyle = COLOURS.grid;
      this.pen.fillRect(LEFT, Math.round(this.y(value)), this.width, 1);
      this.pen.fillStyle = COLOURS.dim;
      this.pen.fillText(String(Number(value.toPrecision(6))), LEFT - 8, this.y(value));
    }
  }

  // The longer the view, the coarser its times. Reports without times get their blocks' numbers.
  #drawTimes() {
    const { pen, columns } = this;
    if (!columns.length) return;
    const seconds = (Date.parse(columns.at(-1).time) - Date.parse(columns[0].time)) / 1000;
    const digits = seconds > 86400 ? [5, 16] : [11, seconds > 20 ? 19 : 23];
    Object.assign(pen, { textAlign: "right", fillStyle: COLOURS.dim });
    pen.fillText(columns[0].time ? "UTC" : "block", LEFT - 8, TOP + this.height + 13);
    pen.textAlign = "left";
    for (let index = 0; this.x(index) < LEFT + this.width - 70; index += Math.ceil(110 / this.step)) {
      const { time, block = "" } = columns[index];
      pen.fillRect(Math.round(this.x(index)), TOP + this.height, 1, 5);
      pen.fillText(time?.slice(...digits).replace("T", " ") ?? block, this.x(index), TOP + this.height + 13);
    }
  }
}
