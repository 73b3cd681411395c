// The dialog with a view's link, its downloads, and the Python that reads the same rows.

import { find, findAs, link, onClick } from "./dom.js";
import { address } from "./server.js";
import { formatTime, SECOND } from "./time.js";
import { hashOf, lengthOf } from "./view.js";

const DEPTH = 20;
/** Of a longer range, a row for every update would make gigabytes. */
const LONGEST_BY_UPDATE = 3600 * SECOND;

/** @param {import("./view.js").View} view @param {MarketFacts[]} facts @param {Moment[]} moments */
export function share(view, facts, moments) {
  const range = { start: formatTime(view.start), end: formatTime(view.end) };
  const every = lengthOf(view) <= LONGEST_BY_UPDATE ? "update" : "1s";
  const downloads = facts.flatMap(({ market, channel, has_trades }) => {
    /** @param {string} what @param {string} text @param {object} more */
    const offer = (what, text, more = {}) => {
      const url = address("download", { market, ...range, what, ...more });
      return Object.assign(link("a.button", url, facts.length > 1 ? `${market}: ${text}` : text), {
        download: "",
      });
    };
    const levels = `Best ${DEPTH} levels, every ${every === "1s" ? "second" : every}`;
    return [
      ...(channel === "book" ? [offer("snapshots", levels, { every, depth: DEPTH })] : []),
      ...(has_trades ? [offer("trades", "Trades")] : []),
    ];
  });
  find("#downloads").replaceChildren(...downloads);
  findAs("#link", HTMLTextAreaElement).value = new URL(hashOf(view), location.href).href;
  const code = python(view, facts, moments, every);
  Object.assign(find("#python"), { value: code, rows: code.split("\n").length + 1 });
  findAs("#sharing", HTMLDialogElement).showModal();
}

/**
 * @param {import("./view.js").View} view @param {MarketFacts[]} facts
 * @param {Moment[]} moments @param {string} every
 */
function python(view, facts, moments, every) {
  // A JSON string is a Python string too, whatever a symbol holds.
  const quote = (/** @type {string} */ text) => JSON.stringify(text);
  const roots = (facts[0]?.roots ?? []).map(quote);
  const reads = facts.flatMap(({ market, channel, has_trades }, index) => {
    const [prefix, name] = [index ? "second_" : "", quote(market)];
    const pinned = view.at === null ? undefined : moments[index];
    const instant = pinned?.book && `"${pinned.at}"${pinned.book.partial ? ", partial=True" : ""}`;
    return [
      channel === "book" &&
        `${prefix}levels = tape.snapshots(${name}, start, end, every="${every}", depth=${DEPTH})`,
      !["book", "trades"].includes(channel) &&
        `${prefix}rows = tape.read(${quote(channel)}, ${name}, start, end)`,
      has_trades && `${prefix}trades = tape.read("trades", ${name}, start, end)`,
      instant && `${prefix}book = tape.book_at(${name}, ${instant})`,
    ];
  });
  return [
    "import booktape\n",
    `tape = booktape.open(${roots.length === 1 ? roots[0] : `[${roots.join(", ")}]`})`,
    `start, end = "${formatTime(view.start)}", "${formatTime(view.end)}"`,
    ...reads.filter(Boolean),
  ].join("\n");
}

for (const name of ["link", "python"]) {
  const [button, field] = [find(`#copy-${name}`), findAs(`#${name}`, HTMLTextAreaElement)];
  const label = button.textContent;
  onClick(`#copy-${name}`, async () => {
    field.select();
    // Browsers have the clipboard API only on loopback and over TLS.
    if (navigator.clipboard) await navigator.clipboard.writeText(field.value);
    else document.execCommand("copy");
    button.textContent = "Copied";
    setTimeout(() => Object.assign(button, { textContent: label }), 1500);
  });
}
