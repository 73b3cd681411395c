// The page of a market: it holds the view, and keeps the charts and the ladder in step with it.

import { Charts, showsEveryMessage } from "./charts.js";
import { find, findAs, toast } from "./dom.js";
import { MomentPanel, showInstant } from "./moment.js";
import { AXIS_WIDTH } from "./pane.js";
import { ask, Jobs, Refusal, sleep } from "./server.js";
import { formatLength, formatTime, parseTime, plus, SECOND } from "./time.js";
import { hashOf, lengthOf, rangeAround, rangeOf } from "./view.js";

/** @typedef {import("./view.js").View} View */

const LADDER_DEPTH = 50;
const PIXELS_PER_COLUMN = 1.5;
const PIXELS_PER_BAND = 2;
/** In milliseconds: the wait for a gesture to go on, and between the updates of a live or playing view. */
const [SETTLE, LIVE_EVERY, PLAY_EVERY] = [20, 250, 40];
/** A live view shows the present at this share of its width. */
const PRESENT_AT = 0.97;
/** It widens with a young recording, from the first of these lengths to the second. */
const [LIVE_SHORTEST, LIVE_LONGEST] = [15 * SECOND, 180 * SECOND];

export class MarketPage {
  /** @type {View} */
  view = { markets: [], prices: [], start: 0n, end: 0n, at: null, live: false };
  /** @type {MarketFacts[]} */
  facts = [];
  charts = new Charts();
  isPlaying = false;
  /** @type {(Chart | null)[]} */
  #loaded = [];
  /** For each market, whether its chart is of the present view and will get no more detail. @type {boolean[]} */
  #isDone = [];
  #panels = [new MomentPanel("#moment"), new MomentPanel("#second-moment")];
  /** @type {import("./charts.js").Pointer | null} */
  #pointer = null;
  /** The instant that the ladder shows. @type {bigint | null} */
  #shown = null;
  #stepsToGo = 0;
  #widens = false;
  #failure = "";
  #frame = 0;
  #saving = 0;
  #pageJobs = new Jobs((reason) => this.#fail(reason));
  #chartJobs = [0, 1].map(() => new Jobs((reason) => this.#fail(reason)));
  #momentJobs = new Jobs((reason) => this.#showNoMoment(reason));
  /** Whatever moves the instant by itself: playing, following, or the search for a gap. */
  #motion = new Jobs((reason) => this.#fail(reason));

  constructor() {
    new ResizeObserver(() => this.change({})).observe(find("#panes"));
  }

  /** @param {View} view */
  open(view) {
    [this.view, this.facts, this.#loaded, this.#isDone, this.#failure] = [view, [], [], [], ""];
    this.#showNoMoment("");
    this.#showNames();
    this.draw();
    this.#pageJobs.replace(async (signal) => {
      /** @type {MarketFacts[]} */
      const facts = await Promise.all(view.markets.map((market) => ask("market", { market }, signal)));
      const latest = facts[0]?.latest;
      [this.facts, this.#widens] = [facts, !view.end];
      this.view = { ...view, markets: facts.map((each) => each.market) };
      this.#showNames();
      if (view.live) this.follow();
      else if (view.end) this.change({});
      else if (latest) this.change(rangeOf(parseTime(latest.start), parseTime(latest.end)));
      else this.#fail("Nothing was recorded of this market. The explorer does not show backfilled rows.");
    });
  }

  close() {
    for (const jobs of [this.#pageJobs, ...this.#chartJobs, this.#momentJobs, this.#motion]) jobs.cancel();
    clearTimeout(this.#saving);
    [this.facts, this.isPlaying, this.#pointer, this.#stepsToGo] = [[], false, null, 0];
  }

  /** Opens other markets at the same time. @param {string[]} markets */
  compare(markets) {
    const prices = markets.map((market) => this.view.prices[this.view.markets.indexOf(market)] ?? null);
    location.hash = hashOf({ ...this.view, markets, prices });
  }

  /** A change by the user. It cancels the requests for the view before. @param {Partial<View>} changes */
  change(changes) {
    if (!this.facts.length) return;
    if ("start" in changes) this.#widens = false;
    this.#update(changes, "replace");
    if (!this.view.live && !this.isPlaying && this.#instant !== this.#shown) this.#loadMoment();
  }

  /** @param {number} factor @param {number} share The place in the view that stays where it is. */
  zoom(factor, share) {
    const [length, fixed] = [lengthOf(this.view), this.view.live ? PRESENT_AT : share];
    this.change(rangeAround(plus(this.view.start, fixed * length), fixed, length * factor));
  }

  /** @param {number} share Of the view's length. */
  pan(share) {
    this.pause();
    this.change(rangeAround(this.view.start, -share, lengthOf(this.view)));
  }

  /** @param {import("./charts.js").Pointer | null} pointer */
  point(pointer) {
    this.#pointer = pointer;
    this.charts.describe(pointer);
    if (pointer && this.facts.length && this.view.at === null && !this.view.live) this.#loadMoment();
  }

  /** Holds the ladder at an instant, which is brought into view. @param {bigint | null} at */
  pin(at) {
    this.pause();
    this.#stepsToGo = 0;
    this.#momentJobs.cancel();
    this.#moveTo(at, 0.5, "replace");
    this.#loadMoment();
  }

  /** @param {number} count Of messages, which is negative to go back. */
  step(count) {
    this.pause();
    this.view.at ??= this.#instant;
    this.#stepsToGo += count;
    this.#loadMoment();
  }

  /** @param {"next" | "previous"} direction */
  jumpToGap(direction) {
    this.pause();
    const from = this.view.at ?? (direction === "next" ? this.view.start - 1n : this.view.end);
    this.#motion.replace(async (signal) => {
      /** @type {Gap | null} */
      const gap = await ask("gap", { market: this.view.markets[0], at: formatTime(from), direction }, signal);
      if (!gap?.start) return toast(`There is no ${direction === "next" ? "later" : "earlier"} gap.`);
      const start = parseTime(gap.start);
      const length = gap.end ? Number(parseTime(gap.end) - start) : 10 * SECOND;
      this.change(rangeAround(plus(start, length / 2), 0.5, Math.max(4 * length, 2 * SECOND)));
      this.pin(start);
    });
  }

  play() {
    const { at, start, end } = this.view;
    this.pin(at !== null && at >= start && at < end ? at : start);
    this.isPlaying = true;
    this.#motion.replace(async (signal) => {
      let last = await this.#recordedEnd(signal);
      for (let before = performance.now(); ; ) {
        await sleep(PLAY_EVERY, signal);
        const [now, speed] = [performance.now(), Number(findAs("#speed", HTMLSelectElement).value)];
        const next = plus(this.view.at ?? start, (now - before) * speed * 1e6);
        before = now;
        if (next >= last) last = await this.#recordedEnd(signal);
        if (next >= last) return this.facts[0]?.is_live ? this.follow() : this.pin(last - 1n);
        this.#moveTo(next, 0.05, "add");
        this.#loadMoment();
      }
    });
  }

  /** Stops playing, or following the present. */
  pause() {
    this.#motion.cancel();
    this.isPlaying = false;
    if (this.view.live) this.#update({ live: false, at: this.#shown }, null);
    this.draw();
  }

  follow() {
    this.isPlaying = false;
    this.#momentJobs.cancel();
    this.#update({ live: true, at: null }, null);
    this.#motion.replace(async (signal) => {
      for (; ; await sleep(LIVE_EVERY, signal)) {
        try {
          const now = await this.#readMoments("now", 0, signal);
          const age = Number(now - parseTime(this.facts[0]?.since ?? formatTime(now)));
          const widened = Math.min(Math.max(age / PRESENT_AT, LIVE_SHORTEST), LIVE_LONGEST);
          const length = this.#widens || !this.view.end ? widened : lengthOf(this.view);
          this.#update(rangeAround(now, PRESENT_AT, length), "add");
        } catch (error) {
          // A recorder that is being restarted comes back.
          if (!(error instanceof Refusal)) throw error;
          this.#showNoMoment(error.message);
          const latest = this.facts[0]?.latest;
          if (!this.view.end && latest)
            this.#update(rangeOf(parseTime(latest.start), parseTime(latest.end)), "add");
          await sleep(4 * LIVE_EVERY, signal);
        }
      }
    });
  }

  /** At the next frame. */
  draw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => {
      if (find("#market").hidden) return;
      this.charts.draw(this.view, this.#loaded);
      this.charts.describe(this.#pointer);
      this.#showState();
    });
  }

  get #instant() {
    const last = this.facts[0]?.recorded ? parseTime(this.facts[0].recorded.end) - 1n : this.view.end;
    const inView = last >= this.view.start && last < this.view.end ? last : this.view.end - 1n;
    return this.view.at ?? this.#pointer?.at ?? inView;
  }

  /** @param {Partial<View>} changes @param {"replace" | "add" | null} loading How to ask for the charts. */
  #update(changes, loading) {
    this.view = { ...this.view, ...changes };
    if (loading && this.view.end) {
      this.#failure = "";
      this.view.markets.forEach((_, index) => {
        if (loading === "replace") this.#isDone[index] = false;
        this.#chartJobs[index]?.[loading]((signal) => this.#loadChart(index, signal));
      });
    }
    // Browsers limit how often the address may change.
    clearTimeout(this.#saving);
    const saved = this.view.live && this.#widens ? { ...this.view, end: 0n } : this.view;
    this.#saving = setTimeout(() => history.replaceState(null, "", hashOf(saved)), 200);
    if (loading === "replace") find("#market").dataset.state = "loading";
    this.draw();
  }

  /** @param {bigint | null} at @param {number} share Where it goes if it is out of view. @param {"replace" | "add"} loading */
  #moveTo(at, share, loading) {
    const isOutside = at !== null && (at < this.view.start || at >= this.view.end);
    this.#update(
      { at, ...(isOutside ? rangeAround(at, share, lengthOf(this.view)) : {}) },
      isOutside ? loading : null,
    );
  }

  /** The first answer comes quickly, and further ones add detail. @param {number} index @param {AbortSignal} signal */
  async #loadChart(index, signal) {
    await sleep(SETTLE, signal);
    const [{ view }, canvas] = [this, this.charts.depths[index]?.canvas];
    const question = {
      market: view.markets[index],
      start: formatTime(view.start),
      end: formatTime(view.end),
      columns: Math.max(Math.round(((canvas?.clientWidth ?? 0) - AXIS_WIDTH) / PIXELS_PER_COLUMN), 16),
      bands: Math.max(Math.round((canvas?.clientHeight ?? 0) / PIXELS_PER_BAND), 16),
      ...view.prices[index],
    };
    for (let unread = Infinity; ; ) {
      // Only an answer to a gesture is in a hurry.
      const more = String(unread < Infinity || !this.#loaded[index]);
      /** @type {Chart} */
      const chart = await ask("chart", { ...question, more }, signal);
      // If the server's cache is too busy to keep what it read, asking again gets nowhere.
      const isDone = chart.unread === 0 || chart.unread >= unread;
      [this.#loaded[index], this.#isDone[index], unread] = [chart, isDone, chart.unread];
      this.draw();
      if (isDone || this.#chartJobs[index]?.isWaiting) return;
    }
  }

  #loadMoment() {
    this.#momentJobs.add(async (signal) => {
      const steps = this.#stepsToGo;
      this.#stepsToGo = 0;
      const at = await this.#readMoments(formatTime(this.#instant), steps, signal);
      if (steps) this.#moveTo(at, 0.5, "replace");
    });
  }

  /** Shows both markets at one instant, and returns it. @param {string} at @param {number} step @param {AbortSignal} signal */
  async #readMoments(at, step, signal) {
    const [market, second] = this.view.markets;
    /** @type {Moment} */
    const moment = await ask("moment", { market, at, step, depth: LADDER_DEPTH }, signal);
    const question = { market: second, at: moment.at, depth: LADDER_DEPTH, live: String(at === "now") };
    /** @type {Moment | null} */
    const other = second ? await ask("moment", question, signal) : null;
    this.#shown = parseTime(moment.at);
    showInstant(this.#shown);
    this.#panels[0]?.show(moment, !other, step !== 0);
    if (other) this.#panels[1]?.show(other, false, step !== 0);
    return this.#shown;
  }

  /** A running recorder moves it on. @param {AbortSignal} signal */
  async #recordedEnd(signal) {
    /** @type {MarketFacts} */
    const facts = await ask("market", { market: this.view.markets[0] }, signal);
    this.facts[0] = facts;
    return facts.recorded ? parseTime(facts.recorded.end) : this.view.end;
  }

  /** @param {string} text */
  #showNoMoment(text) {
    this.#shown = null;
    showInstant(null);
    for (const [index, panel] of this.#panels.entries()) panel.clear(index ? "" : text);
  }

  /** @param {string} reason */
  #fail(reason) {
    [this.#failure, this.#loaded] = [reason, []];
    this.draw();
  }

  #showNames() {
    const [market = "", second] = this.view.markets;
    document.title = `${market} · booktape`;
    find("#title").textContent = market;
    find("#depth b").textContent = second ? market : "Depth";
    find("#second-depth b").textContent = findAs("#second", HTMLInputElement).value = second ?? "";
    find("#second-depth").hidden = find("#second-moment").hidden = !second;
  }

  #showState() {
    const { at, live, start, end, markets } = this.view;
    const [chart, isDone] = [this.#loaded[0], markets.every((_, index) => this.#isDone[index])];
    const isEmpty =
      isDone && this.#loaded.every((each) => !each?.heatmap && !each?.bid && !each?.trades.length);
    const state = this.#failure ? "failed" : isEmpty ? "empty" : isDone ? "ready" : "loading";
    const nothing = "Nothing trusted was recorded in this range. Zoom out, or press All.";
    const message = this.#failure || (isEmpty ? nothing : chart ? "" : "Loading…");
    find("#market").dataset.state = state;
    Object.assign(find("#message"), { textContent: message, hidden: !message });
    const detail = chart && !isEmpty ? detailOf(chart, state === "loading") : "";
    Object.assign(find("#detail"), { textContent: detail, title: detail });
    find("#pin").hidden = at === null || at < start || at >= end;
    find("#pin").style.left = `${this.charts.times.x(at ?? start)}px`;
    find("#unpin").hidden = at === null;
    find("#play").textContent = live || this.isPlaying ? "Pause" : "Play";
    Object.assign(find("#live"), { hidden: !live && !this.facts[0]?.is_live, ariaPressed: String(live) });
  }
}

/** @param {Chart} chart @param {boolean} isLoading */
function detailOf(chart, isLoading) {
  if (chart.unread)
    return isLoading ? "A coarse sample. Reading more…" : "A coarse sample: the server is busy.";
  if (isLoading) return "Loading…";
  if (chart.channel !== "book")
    return `${chart.sampled.length ? "A sample, in" : "In"} steps of ${formatLength(chart.step)}`;
  if (showsEveryMessage(chart)) return "Every message is shown";
  const lines = chart.sampled.includes("book") ? ", and lines from part of the messages" : "";
  return `A sample: one book every ${formatLength(chart.step)}${lines}`;
}
