// Charts on a canvas, with a column for each report.

const LEFT = 46, RIGHT = 8, TOP = 6;
const DIM = "#9aa5b1", GRID = "#2b323c", INK = "#58a6ff";
const DELAY_COLOURS = [[110, 90, 220], [55, 140, 220], [35, 185, 165], [125, 210, 80], [253, 231, 37]];

export const isLost = (report) => report.status !== "ok";
export const isFlagged = (report) => report.saturated || report.foreign || report.numerical_failure;
export const isUnlocked = (report) => report.status === "unlocked";
export const clock = (report) => report.time?.slice(11, 23) ?? "";

export function delayColour(share) {
  const place = Math.min(Math.max(share, 0), 1) * (DELAY_COLOURS.length - 1);
  const below = Math.min(Math.floor(place), DELAY_COLOURS.length - 2);
  const [from, to] = DELAY_COLOURS.slice(below);
  return `rgb(${from.map((part, i) => Math.round(part + (to[i] - part) * (place - below)))})`;
}

export class Chart {
  // Draws the axes for values from `low` to `high`, and the lost blocks.
  constructor(canvas, reports, low, high, { timeAxis = false, ticks = 5 } = {}) {
    const scale = window.devicePixelRatio;
    [canvas.width, canvas.height] = [canvas.clientWidth * scale, canvas.clientHeight * scale];
    Object.assign(this, { reports, low, high: Math.max(high, low + 1e-3), pen: canvas.getContext("2d") });
    this.width = canvas.clientWidth - LEFT - RIGHT;
    this.height = canvas.clientHeight - TOP - (timeAxis ? 22 : TOP);
    this.step = this.width / Math.max(reports.length, 1);
    this.pen.scale(scale, scale);
    this.pen.font = "11px system-ui, sans-serif";
    this.#drawValues(ticks);
    if (timeAxis) this.#drawTimes();
  }

  x(column) { return LEFT + column * this.step; }
  y(value) { return TOP + this.height * (this.high - value) / (this.high - this.low); }
  columnAt(x) { return Math.floor((x - LEFT) / this.step); }
  valueAt(y) { return this.high - (y - TOP) / this.height * (this.high - this.low); }

  // A box in one column, from one value to another, and at least `least` pixels high.
  box(column, from, to, colour = INK, least = 2) {
    const left = Math.round(this.x(column)), top = this.y(to), height = this.y(from) - top;
    const extra = Math.max(least - height, 0), width = Math.max(Math.round(this.x(column + 1)) - left, Math.min(least, 2));
    this.pen.fillStyle = colour;
    this.pen.fillRect(left, top - extra / 2, width, height + extra);
  }

  outlineRow(from, to) {
    this.pen.strokeStyle = "#fff";
    this.pen.strokeRect(LEFT, this.y(to) - 1, this.width, this.y(from) - this.y(to) + 2);
  }

  dashedLine(value) {
    this.pen.fillStyle = "#e6edf3";
    for (let x = 0; x < this.width - 5; x += 9) this.pen.fillRect(LEFT + x, Math.round(this.y(value)), 5, 1);
  }

  markFlagged() {
    this.reports.forEach((report, column) => {
      if (isFlagged(report)) this.box(column, this.high, this.high, report.numerical_failure ? "#f778ba" : "#e3b341", 8);
    });
  }

  // Call last, so that nothing covers them. One report can stand for very many blocks, so none is thinner than 4 pixels.
  markLost() {
    const [lost, unlocked] = [this.#hatching("#f85149", "#4a1517"), this.#hatching(DIM, GRID)];
    const extra = Math.max(4 - this.step, 0);
    this.reports.forEach((report, column) => {
      this.pen.fillStyle = isUnlocked(report) ? unlocked : lost;
      if (isLost(report)) this.pen.fillRect(this.x(column) - extra / 2, TOP, this.step + extra, this.height);
    });
  }

  #hatching(lines, ground) {
    const tile = new OffscreenCanvas(6, 6).getContext("2d");
    tile.fillStyle = ground;
    tile.fillRect(0, 0, 6, 6);
    tile.fillStyle = lines;
    for (let i = 0; i < 12; i++) tile.fillRect(i % 6, (11 - i % 6 + (i > 5)) % 6, 1, 1);
    return this.pen.createPattern(tile.canvas, "repeat");
  }

  #drawValues(ticks) {
    const rough = (this.high - this.low) / ticks, decade = 10 ** Math.floor(Math.log10(rough));
    const spacing = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
    Object.assign(this.pen, { textAlign: "right", textBaseline: "middle" });
    for (let tick = 0; tick <= ticks; tick++) {
      const value = (Math.ceil(this.low / spacing) + tick) * spacing;
      if (!(value <= this.high)) break;
      this.pen.fillStyle = GRID;
      this.pen.fillRect(LEFT, Math.round(this.y(value)), this.width, 1);
      this.pen.fillStyle = DIM;
      this.pen.fillText(String(Number(value.toPrecision(6))), LEFT - 6, this.y(value));
    }
  }

  #drawTimes() {
    Object.assign(this.pen, { textAlign: "left", fillStyle: DIM });
    for (let x = LEFT; x < LEFT + this.width - 75 && this.reports.length; x += 130) {
      this.pen.fillRect(x, TOP + this.height, 1, 5);
      this.pen.fillText(clock(this.reports[this.columnAt(x)]), x, TOP + this.height + 13);
    }
  }
}
