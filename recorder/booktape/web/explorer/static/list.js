// The list of markets with their coverage by day, and the health of the recorders.

import { find, findAs, link, onClick, tag } from "./dom.js";
import { ask, Jobs, sleep } from "./server.js";
import { DAY, formatLength, formatTime, parseTime, plus, SECOND } from "./time.js";
import { marketHash } from "./view.js";

const ROWS_AT_ONCE = 200;
const MARKETS_PER_REQUEST = 40;
/** Coverage takes a file for each market and segment, so with many markets the list opens on fewer days. */
const MARKET_DAYS = 1000;
const HEALTH_EVERY = 2000;
const COVERAGE_EVERY = 15_000;

export class MarketList {
  #search = findAs("#search", HTMLInputElement);
  #dayCount = findAs("#day-count", HTMLSelectElement);
  #coverageJobs = new Jobs((reason) => this.#say(reason));
  #healthJobs = new Jobs((reason) => find("#health").replaceChildren(tag("p.card.bad", reason)));
  /** @type {Listing | null} */
  #listing = null;
  /** @type {Map<string, MarketCoverage>} */
  #coverage = new Map();
  /** The state of each market that is being recorded. @type {Map<string, string>} */
  #states = new Map();
  /** The last day shown, if it is not the latest. @type {string | undefined} */
  #lastDate;
  #rows = ROWS_AT_ONCE;

  constructor() {
    this.#search.addEventListener("input", () => this.#render());
    this.#search.addEventListener("keydown", (event) => {
      if (event.key === "Enter") document.querySelector("#markets a")?.dispatchEvent(new MouseEvent("click"));
    });
    this.#dayCount.addEventListener("change", () => this.#moveDays(0));
    onClick("#earlier", () => this.#moveDays(-1));
    onClick("#later", () => this.#moveDays(1));
    onClick("#more-markets", () => {
      this.#rows += ROWS_AT_ONCE;
      this.#render();
    });
  }

  open() {
    document.title = "booktape";
    find("#title").textContent = "Markets";
    this.#say("Loading…");
    this.#coverageJobs.replace((signal) => this.#watchCoverage(signal));
    this.#healthJobs.replace((signal) => this.#watchHealth(signal));
  }

  close() {
    this.#coverageJobs.cancel();
    this.#healthJobs.cancel();
  }

  get #allDates() {
    return Object.keys(this.#listing?.dates ?? {});
  }

  get #dates() {
    const dates = this.#allDates.filter((date) => date <= (this.#lastDate ?? date));
    return dates.slice(-Number(this.#dayCount.value));
  }

  /** @param {number} pages */
  #moveDays(pages) {
    const [all, count] = [this.#allDates, Number(this.#dayCount.value)];
    const last = Math.max(all.indexOf(this.#dates.at(-1) ?? "") + pages * count, count - 1);
    this.#lastDate = last < all.length - 1 ? all[last] : undefined;
    this.#coverage.clear();
    this.#coverageJobs.replace((signal) => this.#watchCoverage(signal));
  }

  /** @param {AbortSignal} signal */
  async #watchCoverage(signal) {
    for (;;) {
      /** @type {Listing} */
      const listing = await ask("markets", {}, signal);
      const counts = Object.values(listing.dates);
      const days = [30, 7].find((n) => counts.slice(-n).reduce((a, b) => a + b, 0) <= MARKET_DAYS) ?? 1;
      if (!this.#listing) this.#dayCount.value = String(days);
      this.#listing = listing;
      this.#render();
      const began = performance.now();
      await this.#readCoverage(new Set(listing.markets), signal);
      // A whole exchange takes minutes, and a page that is left open must not keep a core from the recorder.
      const pause = Math.max(COVERAGE_EVERY, 10 * (performance.now() - began));
      do await sleep(pause, signal);
      while (!this.#states.size);
    }
  }

  /** Those that are searched for come first. @param {Set<string>} waiting @param {AbortSignal} signal */
  async #readCoverage(waiting, signal) {
    const [start, last] = [this.#dates[0], this.#dates.at(-1)];
    while (waiting.size && last) {
      const wanted = this.#matches().filter((market) => waiting.has(market));
      const market = (wanted.length ? wanted : [...waiting]).slice(0, MARKETS_PER_REQUEST);
      const end = formatTime(plus(parseTime(last), DAY));
      /** @type {MarketCoverage[]} */
      const answers = await ask("coverage", { market, start, end }, signal);
      for (const answer of answers) {
        waiting.delete(answer.market);
        this.#coverage.set(answer.market, answer);
      }
      this.#render();
    }
  }

  /** @param {AbortSignal} signal */
  async #watchHealth(signal) {
    for (;;) {
      /** @type {Health | null} */
      const health = await ask("health", {}, signal, true);
      const { problems, recorders } = health ?? { problems: [], recorders: [] };
      const cards = [...problems.map((text) => tag("p.card.bad", text)), ...recorders.map(recorderCard)];
      find("#health").replaceChildren(...(cards.length ? cards : [tag("p.note", "No recorder is running.")]));
      const states = new Map(
        recorders.flatMap((each) => each.markets).map((each) => [each.market, stateOf(each)]),
      );
      const hasChanged = String([...states]) !== String([...this.#states]);
      this.#states = states;
      if (hasChanged) this.#render();
      await sleep(HEALTH_EVERY, signal);
    }
  }

  #matches() {
    const words = this.#search.value.toLowerCase().split(/\s+/);
    return (
      this.#listing?.markets.filter((market) => words.every((word) => market.toLowerCase().includes(word))) ??
      []
    );
  }

  #render() {
    if (!this.#listing) return;
    const [dates, matches, { markets }] = [this.#dates, this.#matches(), this.#listing];
    /** @param {string} market @param {"coverage" | "usable"} share */
    const rank = (market, share) => {
      const found = this.#coverage.get(market);
      return found?.error ? -1 : found?.days.length ? (found[share] ?? 2) : 2;
    };
    matches.sort(
      (a, b) => rank(a, "coverage") - rank(b, "coverage") || rank(a, "usable") - rank(b, "usable"),
    );

    const focused = document.activeElement?.closest("#markets a")?.getAttribute("href");
    const rows = matches
      .slice(0, this.#rows)
      .map((market) => marketRow(market, this.#coverage.get(market), this.#states.get(market), dates));
    find("#markets").replaceChildren(...rows);
    if (focused) [...find("#markets").querySelectorAll("a")].find((each) => each.hash === focused)?.focus();
    find("#dates").replaceChildren(...dates.map(dateHead));
    find("#more-markets").hidden = matches.length <= this.#rows;
    findAs("#earlier", HTMLButtonElement).disabled = dates[0] === this.#allDates[0];
    findAs("#later", HTMLButtonElement).disabled = dates.at(-1) === this.#allDates.at(-1);

    const unread = dates.length ? markets.filter((market) => !this.#coverage.has(market)).length : 0;
    const counted =
      matches.length < markets.length ? `${matches.length} of ${markets.length}` : markets.length;
    const days = dates.length ? `, ${[...new Set([dates[0], dates.at(-1)])].join(" to ")} UTC` : "";
    const reading = unread ? `. Reading the coverage of ${unread} more…` : "";
    this.#say(markets.length ? `${counted} markets${days}${reading}` : "Nothing has been recorded here yet.");
  }

  /** @param {string} text */
  #say(text) {
    find("#list-status").textContent = text;
  }
}

/** The month is named where it changes. @param {string} date @param {number} index @param {string[]} dates */
function dateHead(date, index, dates) {
  const isNew = date.slice(0, 7) !== dates[index - 1]?.slice(0, 7);
  const month = new Date(date).toLocaleDateString("en", { month: "short", timeZone: "UTC" });
  const year = date.slice(0, 4) !== (dates[index - 1] ?? date).slice(0, 4) ? ` ’${date.slice(2, 4)}` : "";
  return Object.assign(tag("span", isNew && month + year, tag("br"), date.slice(8)), { title: date });
}

/** @param {number | undefined} share */
const grade = (share = 0) => (share === 1 ? "good" : share >= 0.99 ? "warn" : "bad");

/**
 * @param {string} market @param {MarketCoverage | undefined} found
 * @param {string | undefined} state @param {string[]} dates
 */
function marketRow(market, found, state, dates) {
  const days = dates.map((date) => {
    const day = found?.days.find((each) => each.date === date);
    if (!day) return tag("span");
    const hash = marketHash(market, { start: day.start, end: day.end });
    const title = `${date}: ${day.coverage_text} trusted, ${day.usable_text} usable. ${day.causes}`;
    const marks = day.marks.map(([kind, start, length]) => {
      const mark = tag(`i.${kind}`);
      Object.assign(mark.style, {
        left: `min(${start * 100}%, 100% - 2px)`,
        width: `${length * 100}%`,
      });
      return mark;
    });
    return Object.assign(link("a", hash, ...marks), { title, ariaLabel: title });
  });
  const name = link(
    "a",
    marketHash(market, { live: state && "1" }),
    Object.assign(tag("span.name", market), { title: market }),
    found?.channel && found.channel !== "book" ? tag("span.note", found.channel) : null,
    state && tag(`span.note.${state === "live" ? "good" : "bad"}`, `● ${state}`),
  );
  const shares = found?.days.length ? found : undefined;
  const remark =
    found?.error ?? (shares ? (shares.causes ?? "") : found ? "not recorded on these days" : "…");
  return tag(
    "div.market-row",
    name,
    tag(`span.share.${grade(shares?.coverage)}`, shares?.coverage_text),
    tag(`span.share.${grade(shares?.usable)}`, shares?.usable_text),
    tag("div.days", ...days),
    Object.assign(tag(`span.causes.note.${found?.error ? "bad" : ""}`, remark), { title: remark }),
  );
}

/** @param {RecorderStatus["markets"][number]} market */
function stateOf(market) {
  if (market.halted) return "halted";
  return market.in_sync === false ? "out of sync" : market.partial ? "partial" : "live";
}

/** @param {RecorderStatus} status */
function recorderCard(status) {
  const books = status.markets.filter((market) => market.in_sync !== null);
  const connections = status.venues.flatMap((venue) => venue.connections);
  const facts = [
    `${books.filter((book) => book.in_sync).length} of ${books.length} books in sync`,
    `${connections.filter((each) => each.connected).length} of ${connections.length} connections up`,
    `${status.journal.frames.toLocaleString("en")} frames`,
    `${(status.disk.free / 1e9).toFixed(1)} GB free`,
    `up ${formatLength(Math.round(status.time - status.started) * SECOND)}`,
  ];
  const verdict = `● Recorder ${status.recorder} is ${status.healthy ? "healthy" : "unhealthy"}`;
  return tag(
    "div.card",
    tag(
      "div.bar",
      tag(status.healthy ? "b.good" : "b.bad", verdict),
      ...facts.map((fact) => tag("span", fact)),
    ),
    ...status.problems.map((text) => tag("p.bad", `Problem: ${text}`)),
    ...status.warnings.map((text) => tag("p.warn", `Warning: ${text}`)),
  );
}
