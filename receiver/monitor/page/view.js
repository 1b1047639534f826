// Which part of the run is shown. The page keeps the columns in view, so a held view stays whatever the monitor drops.

import { ask } from "./text.js";

const MOST_REPORTS = 5000; // shown singly: beyond that, the view is of the overview's runs

export class View {
  width = 200;
  stop = null; // the column after the last one shown, or null while the view follows
  columns = [];
  isCoarse = false; // its columns are runs of reports
  isCut = false; // some of its columns are no longer to be had
  #gone = 0; // columns before this one could not be had
  #shown = "";

  get isPaused() { return this.stop !== null; }
  get end() { return this.columns.length ? this.columns.at(-1).at + this.columns.at(-1).reports : 0; }

  // The first column that can still be asked for.
  oldest(status) { return Math.max(status.live ? status.oldest : 0, this.#gone); }

  pause() { this.stop ??= this.end || null; }
  follow() { this.stop = null; }

  endAt(stop, status) {
    this.stop = Math.round(Math.min(Math.max(stop, this.oldest(status) + this.width), status.seen));
  }

  // Fetches what the view lacks, and returns whether it has changed.
  async update(status) {
    const stop = this.stop ?? status.seen, first = Math.max(stop - this.width, 0), wanted = `${first} ${stop}`;
    if (wanted === this.#shown) return false;
    const held = new Map(this.isCoarse ? [] : this.columns.map((column) => [column.at, column]));
    const isCoarse = this.width === Infinity && (stop > MOST_REPORTS || this.oldest(status) > 0);
    const columns = isCoarse ? status.overview : await this.#fill(held, first, stop, status);
    Object.assign(this, { isCoarse, columns, isCut: !isCoarse && columns.length < stop - first });
    this.#shown = wanted;
    return true;
  }

  async #fill(held, first, stop, status) {
    const numbers = Array.from({ length: stop - first }, (_, i) => first + i), oldest = this.oldest(status);
    const missing = numbers.filter((at) => at >= oldest && !held.has(at));
    if (missing.length) {
      const { reports } = await ask(`view?first=${missing[0]}&count=${missing.at(-1) + 1 - missing[0]}`);
      for (const column of reports) held.set(column.at, column);
      if (!held.has(missing[0])) this.#gone = reports[0]?.at ?? missing.at(-1) + 1;
    }
    return numbers.map((at) => held.get(at)).filter(Boolean);
  }
}

// The column of a time, taking the reports within one of the overview's runs to be evenly spaced.
export function columnAtTime({ overview, time: last }, time) {
  const i = Math.max(overview.findLastIndex((run) => Date.parse(run.time) <= time), 0), run = overview[i];
  const start = Date.parse(run.time), share = (time - start) / (Date.parse(overview[i + 1]?.time ?? last) - start);
  return run.at + Math.min(Math.max(Math.round(share * run.reports) || 0, 0), run.reports - 1);
}
