// Draws the depth heatmaps, and the spread, volume and latency under them.

import { find, tag } from "./dom.js";
import { colour, formatNumber, Pane } from "./pane.js";
import { clock, dateOf, formatLength, parseTime, plus, SECOND, timeTicks } from "./time.js";
import { lengthOf } from "./view.js";

/** In pixels. Trades that are closer together than this are drawn as one. */
const TRADE_SPACING = 9;
const BAR_SPACING = 5;

/** Decoded heatmaps. @type {WeakMap<Heatmap, {theme: string | undefined, image: OffscreenCanvas}>} */
const pictures = new WeakMap();

export class Charts {
  depths = [new Pane("#depth"), new Pane("#second-depth")];
  spread = new Pane("#spread");
  volume = new Pane("#volume");
  latency = new Pane("#latency");
  times = new Pane("#times");
  /** @type {(Chart | null)[]} */
  #charts = [];

  /** A chart may be of an earlier view. @param {import("./view.js").View} view @param {(Chart | null)[]} charts */
  draw(view, charts) {
    this.#charts = charts;
    const chart = charts[0] ?? null;
    this.depths.slice(0, view.markets.length).forEach((pane, index) => {
      pane.begin(view, view.prices[index] ?? charts[index]?.prices ?? null);
      pane.plot();
      if (charts[index]) drawDepth(pane, charts[index]);
    });
    for (const name of /** @type {const} */ (["spread", "latency"])) {
      const scale = chart?.[name];
      // With some room under it, or a line at zero would lie on the edge.
      this[name].begin(view, scale ? { ...scale, low: scale.low - (scale.high - scale.low) / 20 } : null);
      this[name].plot();
      if (!chart) continue;
      this[name].series(chart, chart[name], "line", name === "spread");
      this[name].marks(chart.marks);
    }
    drawVolume(this.volume, view, chart);
    drawTimes(this.times, view);
  }

  /** Shows the values at the pointer, or without one what each pane holds. @param {Pointer | null} pointer */
  describe(pointer) {
    const [line, tip, chart] = [find("#pointer"), find("#tip"), this.#charts[0]];
    line.hidden = tip.hidden = !pointer;
    this.depths.forEach((pane, index) => {
      const [own, { values }] = [this.#charts[index], pane];
      const price =
        pointer?.pane === pane && values ? values.high - pointer.share * (values.high - values.low) : null;
      const note = own && own.channel !== "book" ? `No book was recorded. This shows ${own.channel}.` : "";
      pane.say(price === null ? note : formatNumber(price, 7));
    });
    const column =
      chart && pointer ? Math.floor(Number(pointer.at - parseTime(chart.start)) / chart.step) : null;
    this.spread.say(chart ? describeSeries(chart.spread, column, "No best prices here") : "");
    this.latency.say(
      chart ? describeSeries(chart.latency, column, "No message here has the venue's time") : "",
    );
    this.volume.say(chart ? describeVolume(this.volume, chart, column) : "");
    if (!pointer) return;

    const x = this.times.x(pointer.at);
    line.style.left = `${x}px`;
    line.dataset.time = clock(pointer.at, Math.min(lengthOf(this.times.range) / this.times.width, SECOND));
    const own = this.#charts[Math.max(this.depths.indexOf(pointer.pane), 0)];
    const marks = this.times.marksAt(
      own ? (pointer.pane === this.volume ? own.trade_marks : own.marks) : [],
      x,
    );
    const faults = marks.filter((mark) => mark.kind !== "outside");
    tip.replaceChildren(...faults.slice(0, 3).map(describeMark));
    tip.hidden = !faults.length;
    tip.style.left = `${x + 270 < this.times.width ? x + 14 : Math.max(x - 264, 0)}px`;
    tip.style.top = `${pointer.pane.canvas.offsetTop + pointer.share * pointer.pane.height - 20}px`;
  }
}

/** @typedef {{at: bigint, pane: Pane, share: number}} Pointer `share` is of the pane's height, from the top. */

/** @param {Pane} pane @param {Chart} chart */
function drawDepth(pane, chart) {
  const [{ pen }, { left, step }, { heatmap }] = [pane, pane.columns(chart), chart];
  // An earlier view's columns can be millions of pixels wide, and then show nothing of this one.
  if (step > pane.width) return pane.marks(chart.marks, true);
  if (heatmap) {
    const [top, bottom] = [pane.y(heatmap.high), pane.y(heatmap.low)];
    pen.imageSmoothingEnabled = false;
    pen.drawImage(pictureOf(heatmap, chart.columns), left, top, step * chart.columns, bottom - top);
  }
  pane.series(chart, chart.bid, "bid", true);
  pane.series(chart, chart.ask, "ask", true);
  pane.marks(chart.marks, true);
  if (showsEveryMessage(chart)) {
    chart.messages.forEach((count, column) => {
      if (count) pane.fill("text", Math.round(left + (column + 0.5) * step), pane.height - 7, 1, 7);
    });
  }
  // Trades have a channel of their own, so they are drawn over the gaps of the book.
  drawTrades(pane, chart);
}

/** @param {Chart} chart */
export const showsEveryMessage = (chart) =>
  !chart.unread && !chart.sampled.length && chart.messages.every((count) => count <= 1);

/** @param {Heatmap} heatmap @param {number} columns */
function pictureOf(heatmap, columns) {
  const [known, { theme }] = [pictures.get(heatmap), document.documentElement.dataset];
  if (known && known.theme === theme) return known.image;
  // As heatmap.py numbers them: not drawn, empty, and then three ramps.
  const ramps = ["bids", "asks", "unknown"].flatMap((name) => ramp(colour(name), heatmap.shades));
  const palette = new Uint32Array(Uint8Array.from([...Array(8).fill(0), ...ramps]).buffer);
  const [cells, pixels] = [atob(heatmap.cells), new ImageData(columns, heatmap.bands)];
  const words = new Uint32Array(pixels.data.buffer);
  for (let cell = 0; cell < cells.length; cell++) words[cell] = palette[cells.charCodeAt(cell)] ?? 0;
  const image = new OffscreenCanvas(columns, heatmap.bands);
  image.getContext("2d")?.putImageData(pixels, 0, 0);
  pictures.set(heatmap, { theme, image });
  return image;
}

/** RGBA bytes of shades that run through three colours. @param {string} stops @param {number} shades */
function ramp(stops, shades) {
  const bytes = (stops.match(/[0-9a-f]{2}/g) ?? []).map((hex) => Number.parseInt(hex, 16));
  return Array.from({ length: shades }, (_, shade) => {
    const place = (2 * shade) / (shades - 1);
    const stop = Math.min(Math.floor(place), 1);
    const [from, to] = [bytes.slice(3 * stop, 3 * stop + 3), bytes.slice(3 * stop + 3)];
    return [...from.map((byte, part) => byte + ((to[part] ?? 0) - byte) * (place - stop)), 255];
  }).flat();
}

/**
 * Adds up each side's trades over groups of columns that are about `spacing` pixels wide.
 * A total keeps the column and price of its largest part, so that it stands where trades really were.
 * @param {Pane} pane @param {Chart} chart @param {number} spacing
 */
function groupTrades(pane, chart, spacing) {
  const width = 2 ** Math.max(Math.round(Math.log2(spacing / pane.columns(chart).step)), 0);
  // Counted from 1970, so that the groups stay the same while the chart pans.
  const offset = Number((parseTime(chart.start) / BigInt(chart.step)) % BigInt(width));
  /** @param {number} column */
  const firstOf = (column) => column - ((column + offset) % width);
  /** @type {Map<string, TradeTotal>} */
  const groups = new Map();
  for (const part of chart.trades.toSorted((a, b) => b.size - a.size)) {
    const key = `${firstOf(part.column)} ${part.side}`;
    const total = groups.get(key);
    groups.set(
      key,
      total ? { ...total, size: total.size + part.size, count: total.count + part.count } : part,
    );
  }
  return { totals: [...groups.values()], width, firstOf };
}

/** Buys point up and sells down, and the area shows the size. @param {Pane} pane @param {Chart} chart */
function drawTrades(pane, chart) {
  const [{ pen }, { left, step }] = [pane, pane.columns(chart)];
  const totals = groupTrades(pane, chart, TRADE_SPACING).totals.sort((a, b) => b.size - a.size);
  const isSparse = totals.length < 60 || showsEveryMessage(chart);
  Object.assign(pen, { strokeStyle: colour("plot"), lineWidth: 1.2 });
  for (const { column, side, price, low, high, size } of totals) {
    const [x, y] = [left + (column + 0.5) * step, pane.y(price)];
    const radius = (isSparse ? 4 : 2.2) + 7 * Math.sqrt(size / (totals[0]?.size ?? size));
    const [name, towards] = side === "buy" ? ["buy", -1] : side === "sell" ? ["sell", 1] : ["faint", 0];
    if (isSparse) pane.fill(name, x - 0.5, pane.y(high), 1, pane.y(low) - pane.y(high));
    pen.beginPath();
    if (towards) {
      pen.moveTo(x, y + towards * radius);
      for (const corner of [-0.9, 0.9]) pen.lineTo(x + corner * radius, y - towards * radius * 0.6);
    } else pen.arc(x, y, radius * 0.7, 0, 2 * Math.PI);
    pen.closePath();
    pen.fillStyle = colour(name);
    pen.stroke();
    pen.fill();
  }
}

/** @param {Pane} pane @param {import("./view.js").View} view @param {Chart | null} chart */
function drawVolume(pane, view, chart) {
  pane.begin(view, null);
  if (!chart) return pane.plot();
  const [{ totals, width, firstOf }, { left, step }] = [
    groupTrades(pane, chart, BAR_SPACING),
    pane.columns(chart),
  ];
  const most = Math.max(...totals.map((total) => total.size), 0) * 1.05;
  pane.values = most ? { low: -most, high: most } : null;
  pane.plot();
  pane.marks(chart.trade_marks);
  const middle = Math.round(pane.height / 2);
  for (const { column, side, size } of totals) {
    const height = Math.max((size / most) * middle, 1);
    const [name, top] =
      side === "buy" ? ["buy", -height] : side === "sell" ? ["sell", 0] : ["faint", -height / 2];
    pane.fill(name, left + firstOf(column) * step, middle + top, Math.max(width * step - 1, 1), height);
  }
}

/** @param {Pane} pane @param {import("./view.js").View} view */
function drawTimes(pane, view) {
  pane.begin(view, null);
  if (!view.end) return;
  const { pen, width } = pane;
  for (const [ts, label] of timeTicks(view.start, view.end, width / (lengthOf(view) < SECOND ? 130 : 80))) {
    const [x, half] = [Math.round(pane.x(ts)), pen.measureText(label).width / 2];
    pane.fill("faint", x, 0, 1, 4);
    if (x > half && x + half < width - 4) pen.fillText(label, x - half, 14);
  }
  pen.fillStyle = colour("text");
  pen.fillText(dateOf(view.end - 1n), width + 4, 14, 68);
}

/** @param {Series | null} series @param {number | null} column @param {string} absent */
function describeSeries(series, column, absent) {
  if (!series) return absent;
  const points = series.runs.flat().filter((point) => column === null || point[0] === column);
  if (!points.length) return "";
  const typical = points.map((point) => point[2]).sort((a, b) => a - b)[(points.length - 1) >> 1] ?? 0;
  const [low, high] = [
    Math.min(...points.map((each) => each[1])),
    Math.max(...points.map((each) => each[3])),
  ];
  const [least, median, greatest] = [low, typical, high].map((value) => formatNumber(value));
  return least === greatest ? `${median}` : `typically ${median}, from ${least} to ${greatest}`;
}

/** @param {Pane} pane @param {Chart} chart @param {number | null} column */
function describeVolume(pane, chart, column) {
  const isSample = chart.unread > 0 || chart.sampled.includes("trades");
  if (!chart.has_trades) return "No trades were recorded";
  const { totals, width, firstOf } = groupTrades(pane, chart, BAR_SPACING);
  const chosen = totals.filter((total) => column === null || firstOf(total.column) === firstOf(column));
  const sums = Object.entries({ bought: "buy", sold: "sell", "without a side": null }).flatMap(
    ([word, side]) => {
      const size = chosen.reduce((sum, total) => sum + (total.side === side ? total.size : 0), 0);
      return size || side ? [`${formatNumber(size)} ${word}`] : [];
    },
  );
  const start = plus(parseTime(chart.start), firstOf(column ?? 0) * chart.step);
  const isInBar = (/** @type {Mark} */ mark) =>
    parseTime(mark.start) < plus(start, width * chart.step) && parseTime(mark.end) > start;
  const hasGap = chart.trade_marks.some((mark) =>
    column === null ? mark.kind === "gap" : mark.kind !== "late" && isInBar(mark),
  );
  if (!chosen.length && (hasGap || isSample)) return "Not known";
  if (!chart.trades.length) return "No trades here";
  const amount = `${hasGap || isSample ? "At least " : ""}${sums.join(", ")}`;
  const length = formatLength(width * chart.step);
  return column === null
    ? `${amount}${isSample ? " (a sample)" : ""}; a bar is ${length}`
    : `${amount} in ${length}`;
}

/** @param {Mark} mark */
function describeMark(mark) {
  const meanings = {
    partial: "A best price has left the range that the snapshot covered, so the true best is unknown.",
    late: "Our stamps are late here, so the book may be older than its time says.",
  };
  const text = mark.kind === "partial" || mark.kind === "late" ? meanings[mark.kind] : mark.explanation;
  return tag("p", tag("b", mark.cause), tag("br"), mark.count > 1 ? "Zoom in to tell them apart." : text);
}
