// The panels for one instant: what proved the book, its exact ladder, and the trades around it.

import { find, findAs, tag } from "./dom.js";
import { ask } from "./server.js";
import { clock, dateOf, formatLength, MILLISECOND, parseTime } from "./time.js";

const LADDER_DEPTH = 50;

/** A panel for each market, under the instant that they show. */
export class Moments {
  /** @type {Moment[]} */
  shown = [];
  #panels = [new MomentPanel("#moment"), new MomentPanel("#second-moment")];

  get at() {
    return this.shown[0] ? parseTime(this.shown[0].at) : null;
  }

  /**
   * Shows the markets `step` messages from an instant, and returns where that is.
   * @param {string[]} markets @param {string} at A time, or "now". @param {number} step @param {AbortSignal} signal
   */
  async read([market, second], at, step, signal) {
    const [depth, live] = [LADDER_DEPTH, at === "now"];
    /** @type {Moment} */
    const first = await ask("moment", { market, at, step, depth }, signal, live);
    /** @type {Moment[]} */
    const others = second
      ? [await ask("moment", { market: second, at: first.at, depth, live: String(live) }, signal, live)]
      : [];
    const before = step ? this.shown : [];
    this.shown = [first, ...others];
    const ts = parseTime(first.at);
    find("#instant time").replaceChildren(tag("small", `${dateOf(ts)} UTC`), clock(ts));
    for (const [index, moment] of this.shown.entries()) {
      // A live market has a present of its own.
      const own = moment.at === first.at ? "" : ` at ${clock(parseTime(moment.at), MILLISECOND)}`;
      this.#panels[index]?.show(moment, second ? moment.market + own : null, before[index]?.book ?? null);
    }
    return ts;
  }

  /** Shows a text in place of the books. @param {string} text */
  clear(text) {
    this.shown = [];
    find("#instant time").replaceChildren();
    for (const [index, panel] of this.#panels.entries()) panel.clear(index ? "" : text);
  }
}

class MomentPanel {
  /** @param {string} selector */
  constructor(selector) {
    this.section = find(selector);
    this.section.append(findAs("#moment-parts", HTMLTemplateElement).content.cloneNode(true));
  }

  /** @param {string} text */
  clear(text) {
    delete this.section.dataset.at;
    this.#part(".proof").replaceChildren(tag("p.note", text));
    this.#part(".ladder").hidden = this.#part("h2").hidden = true;
    for (const part of [".asks", ".bids", ".trades"]) this.#part(part).replaceChildren();
  }

  /**
   * @param {Moment} moment
   * @param {string | null} title Only if it shares the room with another market's.
   * @param {Book | null} before The levels that differ from this book are marked.
   */
  show(moment, title, before) {
    const [{ book, gap }, isAlone] = [moment, title === null];
    this.section.dataset.at = moment.at;
    Object.assign(this.#part("h2"), { textContent: title, hidden: isAlone });
    const proof = book
      ? proofOf(book)
      : gap
        ? gapText(gap)
        : [tag("p.note", "No book was recorded of this market.")];
    this.#part(".proof").replaceChildren(...proof);
    this.#part(".ladder").hidden = !book;
    const levels = book ? [...book.bids, ...book.asks] : [];
    const [price, size] = [padder(levels.map((level) => level[0])), padder(levels.map((level) => level[1]))];
    const near = book ? [...book.bids.slice(0, 15), ...book.asks.slice(0, 15)] : [];
    const sizes = near.map((level) => Number(level[1])).sort((a, b) => b - a);
    // One wall must not shrink the other bars to nothing.
    const largest = Math.min(sizes[0] ?? 1, 3 * (sizes[2] ?? Infinity));
    for (const side of /** @type {const} */ (["bids", "asks"])) {
      const earlier = before && new Map(before[side]);
      const rows = (book?.[side] ?? []).map((level, rank) => {
        const row = tag("div.row", price("span.price", level[0]), size("span.size", level[1]));
        row.style.setProperty("--share", `${Math.min(Number(level[1]) / largest, 1) * 100}%`);
        row.classList.toggle("changed", Boolean(earlier && earlier.get(level[0]) !== level[1]));
        if (rank >= (book?.[`known_${side}`] ?? 0)) {
          row.classList.add("beyond");
          row.title = "Beyond the known range: this level is right, but others may be missing around it.";
        }
        return row;
      });
      this.#part(`.${side}`).replaceChildren(...rows);
    }
    const middle =
      book?.spread && !book.partial ? [`spread ${book.spread}`, `mid ${book.mid}`] : ["no spread is known"];
    this.#part(".middle").replaceChildren(...middle.map((text) => tag("span", text)));
    this.#part(".trades").replaceChildren(...tradeRows(moment, isAlone ? 5 : 2, isAlone ? 3 : 1));
  }

  /** @param {string} selector */
  #part(selector) {
    return find(selector, this.section);
  }
}

/** Makes cells of exact numbers whose decimal points line up. @param {string[]} numbers */
function padder(numbers) {
  /** @param {string} number */
  const decimals = (number) => number.split(".")[1]?.length ?? 0;
  const most = Math.max(...numbers.map(decimals), 0);
  /** @param {string} selector @param {string} number */
  return (selector, number) => {
    const cell = tag(selector, number);
    cell.dataset.zeros = (most && !decimals(number) ? "." : "") + "0".repeat(most - decimals(number));
    return cell;
  };
}

/** @param {Book} book */
function proofOf(book) {
  const latency = book.ts_event && formatLength(Number(parseTime(book.ts_recv) - parseTime(book.ts_event)));
  const message = book.age_ns
    ? `Last message ${formatLength(book.age_ns)} earlier`
    : "A message at this instant";
  const limits = [
    book.known_min_bid && `down to ${book.known_min_bid}`,
    book.known_max_ask && `up to ${book.known_max_ask}`,
    book.window && `for ${book.window} levels a side`,
  ].filter(Boolean);
  return [
    book.checks.length
      ? tag("p.good", `✓ Proved by ${book.checks.join(", ")}`)
      : tag("p.warn", "Unchecked: nothing here could show a lost message"),
    tag("p.note", message, latency && `, latency ${latency}`),
    book.seq !== null && tag("p.note", `Sequence number ${book.seq}`),
    limits.length > 0 && tag("p.note", `Complete ${limits.join(", ")}`),
    book.partial && tag("p.warn", "Partial: the true best price is unknown, and levels may be missing."),
    book.late && tag("p.warn", "Late: the book may be older than its time says."),
  ].filter((part) => part !== false);
}

/** @param {Gap} gap */
function gapText(gap) {
  const [start, end] = [gap.start, gap.end].map((text) => (text === null ? null : parseTime(text)));
  /** @param {bigint} ts */
  const spell = (ts) => `${dateOf(ts)} ${clock(ts, MILLISECOND)}`;
  const since = start ? `From ${spell(start)}` : end ? `Until ${spell(end)}` : "";
  return [
    tag(gap.outside ? "p" : "p.bad", `No trusted ${gap.channel}: ${gap.cause}`),
    tag("p", gap.explanation),
    tag("p.note", since, start && end ? `, for ${formatLength(Number(end - start))}` : ""),
  ];
}

/** Latest first, with a line at the instant. @param {Moment} moment @param {number} before @param {number} after */
function tradeRows({ at, trades_before, trades_after, trade_gap }, before, after) {
  const later = trades_after.slice(0, after).reverse();
  const trades = [...later, ...trades_before.slice(0, before + after - later.length)];
  const [price, size] = [
    padder(trades.map((trade) => trade.price)),
    padder(trades.map((trade) => trade.size)),
  ];
  const rows = trades.map((trade, index) => {
    const isSameDay = trade.at.slice(0, 10) === at.slice(0, 10);
    const row = tag(
      index < later.length ? "div.row.after" : "div.row",
      tag("span", isSameDay ? clock(parseTime(trade.at), MILLISECOND) : trade.at.slice(0, 10)),
      price(`span.price.${trade.side ?? ""}`, trade.price),
      size("span.size", trade.size),
    );
    return Object.assign(row, { title: `${trade.at}: ${trade.side ?? "no side"}, ${trade.type}` });
  });
  const heads = tag("div.row.heads", ...["Trades", "Price", "Size"].map((text) => tag("span", text)));
  const warning =
    trade_gap && !trade_gap.outside && `Gap in the trades: ${trade_gap.cause}. ${trade_gap.explanation}`;
  return [...(warning ? [tag("p.note.bad", warning)] : []), ...(rows.length ? [heads, ...rows] : [])];
}
