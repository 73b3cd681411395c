// The page of a market: it holds the view, and keeps the charts and the ladders in step with it.

import { Charts } from "./charts.js";
import { find, findAs, toast } from "./dom.js";
import { ChartLoader, describeLoading } from "./loading.js";
import { Moments } from "./moment.js";
import { ask, Jobs, Refusal, sleep } from "./server.js";
import { formatTime, MILLISECOND, parseTime, plus, SECOND } from "./time.js";
import { hashOf, lengthOf, parseRange, rangeAround } from "./view.js";

/** @typedef {import("./view.js").View} View */

/** Milliseconds between the updates of a live view, of a playing one, and of one that waits for a recorder. */
const [LIVE_EVERY, PLAY_EVERY, WAIT_EVERY] = [250, 40, 1000];
/** A live view shows the present at this share of its width. */
const PRESENT_AT = 0.97;
/** It widens with a young recording, from the first of these lengths to the second. */
const [LIVE_SHORTEST, LIVE_LONGEST] = [15 * SECOND, 180 * SECOND];

export class MarketPage {
  /** @type {View} */
  view = { markets: [], prices: [], start: 0n, end: 0n, at: null, live: false };
  /** For each market, once the server has told. @type {MarketFacts[]} */
  facts = [];
  charts = new Charts();
  moments = new Moments();
  isPlaying = false;
  /** For questions that end with the page. */
  questions = new Jobs(toast);
  #loaders = this.charts.depths.map((pane) => new ChartLoader(pane.canvas, () => this.draw()));
  /** @type {import("./charts.js").Pointer | null} */
  #pointer = null;
  /** Key presses that the server has yet to answer. Negative ones go back. */
  #stepsToGo = 0;
  #jumpsToGo = 0;
  /** The user has not chosen a length for the live view. */
  #widens = false;
  #failure = "";
  #frame = 0;
  #saving = 0;
  #address = "";
  #opening = new Jobs((reason) => this.#fail(reason));
  #momentJobs = new Jobs((reason) => this.moments.clear(reason));
  /** Whatever moves the instant by itself: playing, following, or the search for a gap. */
  #motion = new Jobs(toast);

  constructor() {
    new ResizeObserver(() => this.change({})).observe(find("#panes"));
  }

  /** @param {View} view */
  open(view) {
    [this.view, this.#address] = [view, location.hash];
    this.#showNames();
    this.draw();
    this.#opening.replace(async (signal) => {
      this.facts = await Promise.all(view.markets.map((market) => ask("market", { market }, signal)));
      this.view = { ...view, markets: this.facts.map((each) => each.market) };
      this.#widens = !view.end;
      this.#showNames();
      const latest = this.facts[0]?.latest;
      if (view.live) this.follow();
      else if (view.end) this.change({});
      else if (latest) this.change(parseRange(latest));
      else this.#fail("Nothing was recorded of this market. The explorer does not show backfilled rows.");
    });
  }

  close() {
    for (const jobs of [this.#opening, this.questions, this.#momentJobs]) jobs.cancel();
    for (const loader of this.#loaders) loader.reset();
    this.#stop();
    this.moments.clear("");
    clearTimeout(this.#saving);
    [this.facts, this.#pointer, this.#stepsToGo, this.#failure] = [[], null, 0, ""];
  }

  /** Opens other markets at the same time. @param {string[]} markets */
  compare(markets) {
    const prices = markets.map((market) => this.view.prices[this.view.markets.indexOf(market)] ?? null);
    location.hash = hashOf({ ...this.view, markets, prices });
  }

  /** A change of range or prices by the user. @param {Partial<View>} changes */
  change(changes) {
    if (!this.facts.length || !(changes.end ?? this.view.end)) return;
    if ("start" in changes) this.#widens = false;
    this.#update(changes);
    this.#loadCharts(true);
    if (!this.view.live && !this.isPlaying && this.#instant !== this.moments.at) this.#loadMoments();
  }

  /** @param {number} factor @param {number} share The place in the view that stays where it is. */
  zoom(factor, share) {
    if (!this.view.end) return;
    const [length, fixed] = [lengthOf(this.view), this.view.live ? PRESENT_AT : share];
    this.change(rangeAround(plus(this.view.start, fixed * length), fixed, length * factor));
  }

  /** @param {number} share Of the view's length. */
  pan(share) {
    if (!this.view.end) return;
    this.pause();
    this.change(rangeAround(this.view.start, -share, lengthOf(this.view)));
  }

  showAll() {
    this.questions.replace(async (signal) => {
      const { recorded } = await this.#readFacts(signal);
      if (recorded) this.change({ ...parseRange(recorded), prices: [] });
    });
  }

  /** @param {import("./charts.js").Pointer | null} pointer */
  point(pointer) {
    this.#pointer = pointer;
    this.charts.describe(pointer);
    if (pointer && this.facts.length && this.view.at === null && !this.view.live) this.#loadMoments();
  }

  /** Holds the ladder at an instant, which is brought into view. @param {bigint} at */
  pin(at) {
    this.pause();
    this.#stepsToGo = 0;
    this.#momentJobs.cancel();
    this.#moveTo(at, 0.5, true);
    this.#loadMoments();
  }

  /** The ladder stays as it is until the pointer moves. */
  unpin() {
    this.pause();
    if (!this.#stepsToGo) this.#update({ at: null });
  }

  /** @param {number} count Of messages. */
  step(count) {
    this.pause();
    this.view.at ??= this.moments.at ?? this.#instant;
    this.#stepsToGo += count;
    this.#loadMoments();
  }

  /** @param {number} count Of gaps. */
  jump(count) {
    const isUnderWay = this.#jumpsToGo !== 0;
    if (!isUnderWay) this.pause();
    this.#jumpsToGo += count;
    if (isUnderWay) return;
    this.#motion.replace(async (signal) => {
      let at = this.view.at ?? (count > 0 ? this.view.start - 1n : this.view.end);
      /** @type {Gap | null} */
      let reached = null;
      try {
        while (this.#jumpsToGo) {
          const sign = Math.sign(this.#jumpsToGo);
          const question = { market: this.view.markets[0], direction: sign > 0 ? "next" : "previous" };
          /** @type {Gap | null} */
          const gap = await ask("gap", { ...question, at: formatTime(at) }, signal);
          if (!gap?.start) {
            toast(`There is no ${sign > 0 ? "later" : "earlier"} gap.`);
            break;
          }
          [reached, at, this.#jumpsToGo] = [gap, parseTime(gap.start), this.#jumpsToGo - sign];
        }
      } finally {
        if (!signal.aborted) this.#jumpsToGo = 0;
      }
      if (!reached) return;
      const length = reached.end ? Number(parseTime(reached.end) - at) : 10 * SECOND;
      this.change(rangeAround(plus(at, length / 2), 0.5, Math.max(4 * length, 2 * SECOND)));
      this.pin(at);
    });
  }

  /** From the pinned instant, or from the start of the view if that is not in it, or is the recording's last. */
  play() {
    const { at, start, end } = this.view;
    const goesOn =
      at !== null && at >= start && at < end && (at !== this.#lastInstant || this.facts[0]?.is_live);
    this.pin(goesOn ? at : start);
    this.isPlaying = true;
    this.#motion.replace(async (signal) => {
      for (let before = performance.now(); ; ) {
        await sleep(PLAY_EVERY, signal);
        const [now, speed] = [performance.now(), Number(findAs("#speed", HTMLSelectElement).value)];
        const next = plus(this.view.at ?? start, (now - before) * speed * MILLISECOND);
        before = now;
        // A running recorder has moved the end on.
        if (next > this.#lastInstant) await this.#readFacts(signal);
        if (next > this.#lastInstant)
          return this.facts[0]?.is_live ? this.follow() : this.pin(this.#lastInstant);
        this.#moveTo(next, 0.05, false);
        this.#loadMoments();
      }
    });
  }

  /** Stops playing, or following the present. */
  pause() {
    this.#stop();
    this.draw();
    if (!this.view.live) return;
    // Only the last message is proved. The time since is not, and each market had a present of its own.
    const message = this.moments.shown[0]?.book?.ts_recv;
    this.#update({ live: false, at: message ? parseTime(message) : this.moments.at });
    if (this.view.at !== null) this.#loadMoments();
  }

  follow() {
    this.#stop();
    this.#momentJobs.cancel();
    this.#update({ live: true, at: null });
    this.#motion.replace(async (signal) => {
      for (;;) {
        try {
          const now = await this.moments.read(this.view.markets, "now", 0, signal);
          const age = Number(now - parseTime(this.facts[0]?.since ?? formatTime(now)));
          const widened = Math.min(Math.max(age / PRESENT_AT, LIVE_SHORTEST), LIVE_LONGEST);
          this.#update(rangeAround(now, PRESENT_AT, this.#widens ? widened : lengthOf(this.view)));
          this.#loadCharts(false);
          await sleep(LIVE_EVERY, signal);
        } catch (error) {
          if (!(error instanceof Refusal)) throw error;
          await this.#waitForRecorder(error, signal);
        }
      }
    });
  }

  /** At the next frame. */
  draw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => {
      if (find("#market").hidden) return;
      const charts = this.#loaders.map((loader) => loader.chart);
      this.charts.draw(this.view, charts);
      this.charts.describe(this.#pointer);
      this.#showState();
    });
  }

  get #lastInstant() {
    const recorded = this.facts[0]?.recorded;
    return (recorded ? parseTime(recorded.end) : this.view.end) - 1n;
  }

  /** The pinned one, the one at the pointer, or else the last one in view. */
  get #instant() {
    const [{ at, start, end }, last] = [this.view, this.#lastInstant];
    return at ?? this.#pointer?.at ?? (last >= start && last < end ? last : end - 1n);
  }

  #stop() {
    this.#motion.cancel();
    [this.isPlaying, this.#jumpsToGo] = [false, 0];
  }

  /** One that is being restarted comes back. @param {Refusal} refusal @param {AbortSignal} signal */
  async #waitForRecorder(refusal, signal) {
    const isDown = refusal.reason === "not-running";
    this.moments.clear(isDown ? "No running recorder has this market. Waiting for one…" : refusal.message);
    const latest = this.facts[0]?.latest;
    this.#update(!this.view.end && latest ? parseRange(latest) : {});
    if (this.view.end) this.#loadCharts(false);
    await sleep(WAIT_EVERY, signal);
  }

  /** @param {Partial<View>} changes */
  #update(changes) {
    this.view = { ...this.view, ...changes };
    // Browsers limit how often the address may change.
    clearTimeout(this.#saving);
    const saved = this.view.live && this.#widens ? { ...this.view, end: 0n } : this.view;
    this.#saving = setTimeout(() => {
      // A link or the back button changes the address a moment before the page is told.
      if (location.hash !== this.#address) return;
      history.replaceState(null, "", hashOf(saved));
      this.#address = location.hash;
    }, 200);
    this.draw();
  }

  /** @param {bigint} at @param {number} share Where it goes if it is out of view. @param {boolean} isGesture */
  #moveTo(at, share, isGesture) {
    const isInView = at >= this.view.start && at < this.view.end;
    this.#update(isInView ? { at } : { at, ...rangeAround(at, share, lengthOf(this.view)) });
    if (!isInView) this.#loadCharts(isGesture);
  }

  /** @param {boolean} isGesture */
  #loadCharts(isGesture) {
    for (const index of this.view.markets.keys()) this.#loaders[index]?.load(this.view, index, isGesture);
  }

  #loadMoments() {
    this.#momentJobs.add(async (signal) => {
      const steps = this.#stepsToGo;
      this.#stepsToGo = 0;
      const at = await this.moments.read(this.view.markets, formatTime(this.#instant), steps, signal);
      if (steps) this.#moveTo(at, 0.5, true);
      // In a running recording, the next message will prove the instant, or show a gap.
      const isUnproved = this.moments.shown.some(
        ({ gap }, index) => gap?.end === null && this.facts[index]?.is_live,
      );
      if (!isUnproved || this.view.at === null) return;
      for (let waited = 0; waited < WAIT_EVERY && !this.#momentJobs.isWaiting; waited += PLAY_EVERY) {
        await sleep(PLAY_EVERY, signal);
      }
      if (this.view.at !== null) this.#loadMoments();
    });
  }

  /** @param {AbortSignal} signal */
  async #readFacts(signal) {
    /** @type {MarketFacts} */
    const facts = await ask("market", { market: this.view.markets[0] }, signal);
    this.facts[0] = facts;
    return facts;
  }

  /** @param {string} reason */
  #fail(reason) {
    this.#failure = reason;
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
    const { state, message, detail } = this.#failure
      ? { state: "failed", message: this.#failure, detail: "" }
      : describeLoading(this.#loaders.slice(0, markets.length));
    find("#market").dataset.state = state;
    Object.assign(find("#message"), { textContent: message, hidden: !message });
    find("#detail").textContent = detail;
    find("#pin").hidden = at === null || at < start || at >= end;
    find("#pin").style.left = `${this.charts.times.x(at ?? start)}px`;
    find("#unpin").hidden = at === null;
    find("#play").textContent = live || this.isPlaying ? "Pause" : "Play";
    Object.assign(find("#live"), { hidden: !live && !this.facts[0]?.is_live, ariaPressed: String(live) });
    find("#live").classList.toggle("waiting", live && this.moments.at === null);
  }
}
