// Loads the charts of a view, and says how complete they are.

import { showsEveryMessage } from "./charts.js";
import { AXIS_WIDTH } from "./pane.js";
import { ask, Jobs, sleep } from "./server.js";
import { formatLength, formatTime } from "./time.js";

/** @typedef {import("./view.js").View} View */

const PIXELS_PER_COLUMN = 1.5;
const PIXELS_PER_BAND = 2;
/** Milliseconds to wait for a gesture to go on. */
const SETTLE = 15;

/** Of one market. */
export class ChartLoader {
  /** It may be of an earlier view. @type {Chart | null} */
  chart = null;
  /** The chart is of the present view, and will get no more detail. */
  isDone = false;
  failure = "";
  /** @type {HTMLCanvasElement} */
  #canvas;
  /** @type {() => void} */
  #onChange;
  #jobs = new Jobs((reason) => {
    [this.failure, this.chart] = [reason, null];
    this.#onChange();
  });

  /** @param {HTMLCanvasElement} canvas @param {() => void} onChange */
  constructor(canvas, onChange) {
    [this.#canvas, this.#onChange] = [canvas, onChange];
  }

  reset() {
    this.#jobs.cancel();
    [this.chart, this.isDone, this.failure] = [null, false, ""];
  }

  /**
   * A gesture cancels the request before it. A view that moves by itself waits, or none would ever finish.
   * @param {View} view @param {number} index @param {boolean} isGesture
   */
  load(view, index, isGesture) {
    if (isGesture) {
      this.#jobs.cancel();
      [this.isDone, this.failure] = [false, ""];
    }
    this.#jobs.add((signal) => this.#read(view, index, isGesture && this.chart !== null, signal));
  }

  /**
   * In a hurry, the first answer is quick and coarse. Further ones add detail.
   * @param {View} view @param {number} index @param {boolean} isInHurry @param {AbortSignal} signal
   */
  async #read(view, index, isInHurry, signal) {
    await sleep(SETTLE, signal);
    const question = {
      market: view.markets[index],
      start: formatTime(view.start),
      end: formatTime(view.end),
      columns: Math.max(Math.round((this.#canvas.clientWidth - AXIS_WIDTH) / PIXELS_PER_COLUMN), 16),
      bands: Math.max(Math.round(this.#canvas.clientHeight / PIXELS_PER_BAND), 16),
      ...view.prices[index],
    };
    let unread = Infinity;
    do {
      /** @type {Chart} */
      const chart = await ask(
        "chart",
        { ...question, more: String(!isInHurry || unread < Infinity) },
        signal,
      );
      // If the server's cache is too busy to keep what it read, asking again gets nowhere.
      this.isDone = chart.unread === 0 || chart.unread >= unread;
      [this.chart, this.failure, unread] = [chart, "", chart.unread];
      this.#onChange();
    } while (!this.isDone && !this.#jobs.isWaiting);
  }
}

/**
 * The page's state, a message to put over the charts, and how much detail they have.
 * @param {ChartLoader[]} loaders
 */
export function describeLoading(loaders) {
  const charts = loaders.flatMap((loader) => loader.chart ?? []);
  const failure = loaders.find((loader) => loader.failure)?.failure;
  if (failure) return { state: "failed", message: failure, detail: "" };
  if (!loaders.every((loader) => loader.isDone)) {
    const detail = charts.some((chart) => chart.unread) ? "A coarse sample. Reading more…" : "Loading…";
    return { state: "loading", message: charts.length ? "" : "Loading…", detail };
  }
  if (charts.every((chart) => !chart.heatmap && !chart.bid && !chart.ask && !chart.trades.length)) {
    const message = charts.some((chart) => chart.has_trusted)
      ? "There are no orders or trades to draw in this range."
      : "Nothing trusted was recorded in this range. Zoom out, or press All.";
    return { state: "empty", message, detail: "" };
  }
  return { state: "ready", message: "", detail: detailOf(charts) };
}

/** Of two charts, it describes the coarser. @param {Chart[]} charts */
function detailOf(charts) {
  const [step, isSampled] = [
    formatLength(charts[0]?.step ?? 0),
    charts.some((chart) => chart.sampled.length),
  ];
  if (charts.some((chart) => chart.unread)) return "A coarse sample: the server is busy.";
  if (charts.every((chart) => chart.channel !== "book"))
    return `${isSampled ? "A sample, in" : "In"} steps of ${step}`;
  if (charts.every(showsEveryMessage)) return "Every message is shown";
  return `A sample: one book every ${step}${isSampled ? ", and lines from part of the messages" : ""}`;
}
