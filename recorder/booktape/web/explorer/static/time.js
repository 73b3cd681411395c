// Instants are nanoseconds since 1970 as bigints, since a float would round them. Lengths are plain numbers.

export const MILLISECOND = 1e6;
export const SECOND = 1e9;
export const DAY = 86_400 * SECOND;

const ISO =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(Z|UTC|[+-]\d\d:\d\d)?)?$/i;
const UNITS = Object.entries({ days: DAY, h: 3600e9, min: 60e9, s: 1e9, ms: 1e6, µs: 1e3, ns: 1 });
const STEPS = [
  ...[1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8].flatMap((power) => [power, 2 * power, 5 * power]),
  ...[SECOND, 60 * SECOND].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12, 24, 48, 96, 168, 336].map((hours) => hours * 3600 * SECOND),
];

/** @param {bigint} ts @param {number} length */
export const plus = (ts, length) => ts + BigInt(Math.round(length));

/** ISO 8601, in UTC unless it has a zone. Null if it is no such time. @param {string} text */
export function tryTime(text) {
  const [, date, hours = "0", minutes = "00", seconds = "00", fraction = "", zone = "Z"] =
    ISO.exec(text) ?? [];
  const offset = zone.toUpperCase().replace("UTC", "Z");
  const millis = Date.parse(`${date}T${hours.padStart(2, "0")}:${minutes}:${seconds}${offset}`);
  // Date.parse takes February 30 for a day in March.
  if (!(millis >= 0 && millis < 9e12) || !new Date(`${date}`).toISOString().startsWith(`${date}`))
    return null;
  return BigInt(millis) * 1_000_000n + BigInt(fraction.padEnd(9, "0"));
}

/** For the server's times. @param {string} text */
export function parseTime(text) {
  const ts = tryTime(text);
  if (ts === null) throw new Error(`${text} is not a time.`);
  return ts;
}

/** With all nine decimals. @param {bigint} ts */
function spelled(ts) {
  const seconds = new Date(Number(ts / 1_000_000n)).toISOString().slice(0, 19);
  return `${seconds}.${String(ts % 1_000_000_000n).padStart(9, "0")}`;
}

/** @param {bigint} ts */
export const formatTime = (ts) => `${spelled(ts).replace(/\.?0*$/, "")}Z`;

/** @param {bigint} ts */
export const dateOf = (ts) => spelled(ts).slice(0, 10);

/** The time of day, with enough digits to tell instants `step` apart. @param {bigint} ts @param {number} step */
export function clock(ts, step = 1) {
  const decimals = Math.min(9 - Math.floor(Math.log10(step)), 9);
  return spelled(ts).slice(11, step >= 60 * SECOND ? 16 : decimals > 0 ? 20 + decimals : 19);
}

/** @param {number} length */
export function formatLength(length) {
  const [name, unit] = UNITS.find(([, size]) => Math.abs(length) >= size * (size > SECOND ? 2 : 1)) ?? [
    "ns",
    1,
  ];
  return `${Number((length / unit).toPrecision(3))} ${name}`;
}

/**
 * Round instants in the range, with their labels.
 * @param {bigint} start @param {bigint} end @param {number} most
 * @returns {[bigint, string][]}
 */
export function timeTicks(start, end, most) {
  const step = STEPS.find((each) => each * most >= Number(end - start)) ?? 28 * DAY;
  /** @type {[bigint, string][]} */
  const ticks = [];
  for (let ts = start - (start % BigInt(step)) + BigInt(step); ts < end; ts += BigInt(step)) {
    ticks.push([ts, ts % BigInt(DAY) === 0n ? dateOf(ts) : clock(ts, step)]);
  }
  return ticks;
}
