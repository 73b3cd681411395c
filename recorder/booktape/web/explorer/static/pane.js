// One canvas with a time axis and a value axis, and what every pane draws on it.

import { find, findAs } from "./dom.js";
import { formatLength, parseTime } from "./time.js";
import { lengthOf } from "./view.js";

/** The width of the value axis, at the right of each pane. */
export const AXIS_WIDTH = 72;
/** However short a span is, it stays visible. */
const NARROWEST_MARK = 2;
const LABEL_COLOURS = { gap: "bad", partial: "partial", late: "late", halt: "faint", outside: "faint" };

/** @param {string} name */
export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** @param {number} value @param {number} digits */
export const formatNumber = (value, digits = 4) =>
  value.toLocaleString("en", { maximumSignificantDigits: digits });

export class Pane {
  width = 1;
  height = 1;
  range = { start: 0n, end: 1n };
  /** @type {PriceRange | null} */
  values = null;

  /** @param {string} selector */
  constructor(selector) {
    this.figure = find(selector);
    this.canvas = findAs("canvas", HTMLCanvasElement, this.figure);
    this.pen = /** @type {CanvasRenderingContext2D} */ (this.canvas.getContext("2d"));
  }

  /** Clears it. @param {{start: bigint, end: bigint}} range @param {PriceRange | null} values */
  begin(range, values) {
    const { canvas, pen } = this;
    [this.range, this.values] = [range, values];
    [this.width, this.height] = [
      Math.max(canvas.clientWidth - AXIS_WIDTH, 1),
      Math.max(canvas.clientHeight, 1),
    ];
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
  }

  /** Draws the value axis and the background, and confines all further drawing to that. */
  plot() {
    const { pen, values, width, height } = this;
    this.fill("plot", 0, 0, width, height);
    for (const [value, label] of values
      ? valueTicks(values, Math.max(height / 45, Math.min(height / 15, 3.5)))
      : []) {
      this.fill("edge", width, Math.round(this.y(value)), 4, 1);
      pen.fillStyle = colour("faint");
      pen.fillText(label, width + 7, Math.min(Math.max(this.y(value), 6), height - 5), AXIS_WIDTH - 8);
    }
    pen.beginPath();
    pen.rect(0, 0, width, height);
    pen.clip();
  }

  /** @param {bigint} ts */
  x(ts) {
    return (Number(ts - this.range.start) / lengthOf(this.range)) * this.width;
  }

  /** @param {number} value */
  y(value) {
    const { low, high } = this.values ?? { low: 0, high: 1 };
    return ((high - value) / (high - low)) * this.height;
  }

  /** Where the chart's columns start, and their width. @param {Chart} chart */
  columns(chart) {
    return { left: this.x(parseTime(chart.start)), step: (chart.step / lengthOf(this.range)) * this.width };
  }

  /** @param {string} name @param {number} x @param {number} y @param {number} width @param {number} height */
  fill(name, x, y, width, height) {
    this.pen.fillStyle = colour(name);
    this.pen.fillRect(x, y, width, height);
  }

  /**
   * A line through the medians, over a band from the least to the greatest.
   * @param {Chart} chart @param {Series | null} series @param {string} name
   * @param {boolean} holds Whether a value stands until the next, as a price does.
   */
  series(chart, series, name, holds) {
    const [{ pen }, { left, step }] = [this, this.columns(chart)];
    const [line, band] = [new Path2D(), new Path2D()];
    for (const run of series?.runs ?? []) {
      run.forEach(([column, low, median, high], index) => {
        const [x, y] = [left + column * step, this.y(median)];
        const until = left + (run[index + 1]?.[0] ?? column + 1) * step;
        band.rect(x, this.y(high), step, this.y(low) - this.y(high));
        line[index ? "lineTo" : "moveTo"](holds ? x : x + step / 2, y);
        if (holds) line.lineTo(until, y);
        else if (until - x > 8 || run.length === 1) line.rect(x + step / 2 - 1, y - 1, 2, 2);
        if (!holds) line.moveTo(x + step / 2, y);
      });
    }
    Object.assign(pen, {
      fillStyle: colour(name),
      strokeStyle: colour(name),
      lineWidth: 1.25,
      globalAlpha: 0.3,
    });
    pen.fill(band);
    pen.globalAlpha = 1;
    pen.stroke(line);
  }

  /** Gaps cover what lies under them. @param {Mark[]} marks @param {boolean} labelled */
  marks(marks, labelled = false) {
    const { pen, height } = this;
    const isNarrow = (/** @type {Mark} */ mark) =>
      this.#place(mark)[1] <= (mark.count > 1 ? 4 : 2) * NARROWEST_MARK;
    const isCrowded = marks.filter((mark) => mark.kind === "gap" && isNarrow(mark)).length > this.width / 16;
    for (const mark of marks) {
      const [x, width] = this.#place(mark);
      if (isCrowded && mark.kind === "gap" && isNarrow(mark)) {
        // Drawn whole, a few hundred gaps of a second each would hide a good day.
        this.fill("bad", x, 0, width, labelled ? 10 : 3);
        continue;
      }
      if (mark.kind === "outside") this.fill("card", x, 0, width, height);
      if (mark.kind === "halt") this.#pattern(x, width, "card", "faint", (tile) => tile.fillRect(0, 0, 8, 1));
      if (mark.kind === "gap") {
        this.#pattern(x, width, "gap", "bad", hatch);
        for (const edge of [x, x + width - 1]) this.fill("bad", edge, 0, 1, height);
      }
      if (mark.kind === "partial") {
        this.#pattern(x, width, null, "partial", (tile) => tile.fillRect(2, 2, 2, 2));
        this.fill("partial", x, 0, width, 3);
      }
      if (mark.kind === "late") {
        for (let dash = 0; dash < width; dash += 8)
          this.fill("late", x + dash, 4, Math.min(width - dash, 5), 3);
        pen.globalAlpha = 0.12;
        this.fill("late", x, 0, width, height);
        pen.globalAlpha = 1;
      }
      if (labelled) this.#label(mark, x, width);
    }
  }

  /** The marks at a place, with some slack for narrow ones. @param {Mark[]} marks @param {number} at */
  marksAt(marks, at) {
    return marks.filter((mark) => {
      const [x, width] = this.#place(mark);
      return at >= x - 2 && at <= x + width + 2;
    });
  }

  /** @param {string} text */
  say(text) {
    find("output", this.figure).textContent = text;
  }

  /** @param {Mark} mark @returns {[number, number]} */
  #place(mark) {
    const [left, right] = [Math.max(this.x(parseTime(mark.start)), -9), this.x(parseTime(mark.end))];
    const x = Math.floor(Math.min(left, left < this.width ? this.width - NARROWEST_MARK : left));
    return right > 0
      ? [x, Math.max(Math.ceil(Math.min(right, this.width + 9)) - x, NARROWEST_MARK)]
      : [-9, 0];
  }

  /**
   * @param {number} x @param {number} width @param {string | null} background @param {string} name
   * @param {(tile: OffscreenCanvasRenderingContext2D) => void} draw Draws a tile of 8 by 8.
   */
  #pattern(x, width, background, name, draw) {
    if (width <= 2 * NARROWEST_MARK) {
      this.pen.globalAlpha = background ? 1 : 0.4;
      this.fill(name, x, 0, width, this.height);
    } else {
      const tile = /** @type {OffscreenCanvasRenderingContext2D} */ (
        new OffscreenCanvas(8, 8).getContext("2d")
      );
      tile.fillStyle = colour(name);
      draw(tile);
      if (background) this.fill(background, x, 0, width, this.height);
      Object.assign(this.pen, {
        fillStyle: this.pen.createPattern(tile.canvas, "repeat"),
        globalAlpha: 0.45,
      });
      this.pen.fillRect(x, 0, width, this.height);
    }
    this.pen.globalAlpha = 1;
  }

  /** @param {Mark} mark @param {number} x @param {number} width */
  #label(mark, x, width) {
    const [{ pen }, left] = [this, Math.max(x, 0)];
    const room = Math.min(x + width, this.width) - left;
    const length = formatLength(Number(parseTime(mark.end) - parseTime(mark.start)));
    const isWhole = room === width && mark.count === 1;
    const text =
      mark.kind === "outside" ? mark.explanation : isWhole ? `${mark.cause}, ${length}` : mark.cause;
    const needed = pen.measureText(text).width + 8;
    const isVertical = needed + 8 > room;
    if (isVertical && (room < 20 || mark.kind === "outside")) return;
    pen.save();
    // A late span can lie on a partial one, so its label is lower.
    pen.translate(isVertical ? left + room / 2 : left + 4, mark.kind === "late" ? 38 : 18);
    if (isVertical) pen.rotate(Math.PI / 2);
    this.fill("card", 0, -8, needed, 16);
    pen.fillStyle = colour(LABEL_COLOURS[mark.kind]);
    pen.fillText(text, 4, 0);
    pen.restore();
  }
}

/** @param {OffscreenCanvasRenderingContext2D} tile */
function hatch(tile) {
  for (let x = 0; x < 8; x++) tile.fillRect(x, 7 - x, 1, 1);
}

/** @param {PriceRange} values @param {number} most @returns {[number, string][]} */
function valueTicks({ low, high }, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * ([1, 2, 5].find((count) => count * power * most >= high - low) ?? 10);
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 20);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => {
    const value = (first + index) * step || 0;
    return [
      value,
      value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }),
    ];
  });
}
