// What is being looked at. All of it goes into the address, so that a link restores it.

import { DAY, formatTime, parseTime, plus, SECOND, tryTime } from "./time.js";

/**
 * @typedef {object} View
 * @property {string[]} markets One, or two on the same time axis.
 * @property {(PriceRange | null)[]} prices For each market. Null fits the prices to the data.
 * @property {bigint} start Both ends are 0 until the server has said what there is.
 * @property {bigint} end
 * @property {bigint | null} at The pinned instant.
 * @property {boolean} live
 */

const SHORTEST = 1000;
const LONGEST = 62 * DAY;

/** @param {{start: bigint, end: bigint}} range */
export const lengthOf = (range) => Number(range.end - range.start);

/** A range of about that length, which has `ts` at that share of it. @param {bigint} ts @param {number} share @param {number} length */
export function rangeAround(ts, share, length) {
  const allowed = Math.min(Math.max(length, SHORTEST), LONGEST);
  const start = plus(ts, -share * allowed);
  return start > 0n ? { start, end: plus(start, allowed) } : { start: 1n, end: plus(1n, allowed) };
}

/** @param {bigint} start @param {bigint} end The part at its end, if it is too long. */
const rangeOf = (start, end) => rangeAround(end, 1, Number(end - start));

/** @param {TextRange} range */
export const parseRange = (range) => rangeOf(parseTime(range.start), parseTime(range.end));

/**
 * Null for the list of markets.
 * @param {string} hash @param {(problem: string) => void} warn Is told of what had to be left out.
 * @returns {View | null}
 */
export function parseView(hash, warn) {
  // A query reads the + of a zone as a space, and few people think to encode it.
  const given = new URLSearchParams(hash.slice(1).replaceAll("+", "%2B"));
  const [market, second] = [given.get("market"), given.get("second")];
  if (!market) return null;
  const [start = null, end = null, at = null] = ["start", "end", "at"].map((name) => {
    const [text, ts] = [given.get(name), tryTime(given.get(name) ?? "")];
    if (text && ts === null) warn(`The link's ${name} is left out. Write it like 2026-12-24T14:03:07Z.`);
    return ts;
  });
  if (start && end && end <= start) warn("The link's end is left out, since it is not after the start.");
  const prices = ["prices", "second-prices"].map((name) => {
    const [low = NaN, high = NaN] = (given.get(name) ?? "").split("_").map(Number);
    return low < high && Number.isFinite(high - low) ? { low, high } : null;
  });
  const markets = second ? [market, second] : [market];
  return { markets, prices, ...linkedRange(start, end, at), at, live: given.get("live") === "1" };
}

/** A link that gives no whole range gets a minute. @param {bigint | null} start @param {bigint | null} end @param {bigint | null} at */
function linkedRange(start, end, at) {
  if (start && end && start < end) return rangeOf(start, end);
  const known = start ?? end ?? at;
  return known ? rangeAround(known, start ? 0 : end ? 1 : 0.5, 60 * SECOND) : { start: 0n, end: 0n };
}

/** @param {View} view */
export function hashOf(view) {
  const [first, second] = view.prices.map((range) => range && `${range.low}_${range.high}`);
  return marketHash(view.markets[0] ?? "", {
    second: view.markets[1],
    start: view.end ? formatTime(view.start) : null,
    end: view.end ? formatTime(view.end) : null,
    at: view.at === null ? null : formatTime(view.at),
    prices: first,
    "second-prices": second,
    live: view.live ? "1" : null,
  });
}

/** @param {string} market @param {Record<string, string | null | undefined>} more */
export function marketHash(market, more = {}) {
  const parts = Object.entries({ market, ...more }).flatMap(([name, value]) =>
    value ? [`${name}=${encodeURIComponent(value).replaceAll("%3A", ":")}`] : [],
  );
  return `#${parts.join("&")}`;
}
