// Turns the mouse, touch, keys and buttons into changes of a market's page.

import { find, findAs, isTaken, onClick, tag, toast } from "./dom.js";
import { ask } from "./server.js";
import { share } from "./share.js";
import { dateOf, plus, SECOND, tryTime } from "./time.js";
import { lengthOf, rangeAround } from "./view.js";

/** @typedef {import("./market.js").MarketPage} MarketPage */

/** In pixels: a shorter drag is a click, and a flatter one leaves fitted prices alone. */
const [CLICK_SLACK, PRICE_SLACK] = [4, 30];

/** @param {MarketPage} page */
export function listenToControls(page) {
  listenToPointer(page);
  listenToFields(page);
  const isReady = () => page.facts.length > 0 && page.view.end > 0n;
  const toggle = () => (page.isPlaying || page.view.live ? page.pause() : page.play());
  const zoom = (/** @type {number} */ factor) => page.zoom(factor, pinShare(page));
  /** Each with its button and its keys. @type {[string | null, string[], () => void][]} */
  const actions = [
    ["#back", ["ArrowLeft"], () => page.step(-1)],
    ["#forward", ["ArrowRight"], () => page.step(1)],
    ["#previous-gap", ["["], () => page.jump(-1)],
    ["#next-gap", ["]"], () => page.jump(1)],
    ["#play", [" "], toggle],
    ["#live", ["l"], () => (page.view.live ? page.pause() : page.follow())],
    ["#unpin", ["Escape"], () => page.unpin()],
    ["#share", ["s"], () => share(page.view, page.facts, page.moments.shown)],
    [null, ["+", "="], () => zoom(0.5)],
    [null, ["-"], () => zoom(2)],
    [null, ["Shift+ArrowLeft"], () => page.pan(-0.25)],
    [null, ["Shift+ArrowRight"], () => page.pan(0.25)],
    [null, ["ArrowUp"], () => movePrices(page, 0, 1, 0.5, 0.2)],
    [null, ["ArrowDown"], () => movePrices(page, 0, 1, 0.5, -0.2)],
    [null, ["Shift+ArrowUp"], () => movePrices(page, 0, 0.5, 0.5, 0)],
    [null, ["Shift+ArrowDown"], () => movePrices(page, 0, 2, 0.5, 0)],
    [null, ["0"], () => page.change({ prices: [] })],
    [null, ["g"], () => find("#go-to").focus()],
    [null, ["c"], () => find("#second").focus()],
  ];
  for (const [button, , action] of actions) if (button) onClick(button, () => isReady() && action());
  onClick("#swap", () => page.compare(page.view.markets.toReversed()));
  onClick("#remove", () => page.compare(page.view.markets.slice(0, 1)));
  addEventListener("keydown", (event) => {
    const key = event.shiftKey && event.key.startsWith("Arrow") ? `Shift+${event.key}` : event.key;
    const action = actions.find(([, keys]) => keys.includes(key))?.[2];
    const pressesButton = key === " " && event.target instanceof HTMLButtonElement;
    if (!action || !isReady() || isTaken(event) || pressesButton) return;
    event.preventDefault();
    action();
  });
  // After a click, the space bar plays again. Whoever tabs to a button keeps the focus there.
  addEventListener(
    "click",
    ({ target, detail }) => detail && target instanceof HTMLButtonElement && target.blur(),
  );
  for (const button of find("#lengths").querySelectorAll("button")) {
    button.addEventListener("click", () => {
      if (button.value) zoom((Number(button.value) * SECOND) / Math.max(lengthOf(page.view), 1));
      else page.showAll();
    });
  }
}

/** Where in the view the pinned instant is, or else the middle. @param {MarketPage} page */
function pinShare({ view }) {
  const place = view.at === null ? -1 : Number(view.at - view.start) / lengthOf(view);
  return place >= 0 && place <= 1 ? place : 0.5;
}

/**
 * Zooms around a place, and then pans. `place` and `shift` are shares of the pane's height.
 * @param {MarketPage} page @param {number} index @param {number} factor @param {number} place @param {number} shift
 */
function movePrices(page, index, factor, place, shift) {
  const shown = page.view.prices[index] ?? page.charts.depths[index]?.values;
  if (!shown) return;
  const [length, size] = [shown.high - shown.low, Math.max(Math.abs(shown.low), Math.abs(shown.high))];
  const wanted = Math.min(Math.max(length * factor, size * 1e-9, 1e-20), 1e20);
  const high = shown.high + place * (wanted - length) + shift * wanted;
  page.change({ prices: Object.assign([...page.view.prices], { [index]: { low: high - wanted, high } }) });
}

/** @param {MarketPage} page */
function listenToPointer(page) {
  const { depths, spread, volume, latency, times } = page.charts;
  for (const pane of [...depths, spread, volume, latency, times]) {
    const [{ canvas }, index] = [pane, depths.indexOf(pane)];
    /** The pointers that are down, and where each was last. @type {Map<number, {x: number, y: number}>} */
    const down = new Map();
    let travelled = { x: 0, y: 0, isDrag: false };
    /** @param {MouseEvent} event */
    const pointerOf = ({ offsetX, offsetY }) => {
      const at = plus(page.view.start, (offsetX / pane.width) * lengthOf(page.view));
      return offsetX < pane.width && page.view.end ? { at, pane, share: offsetY / pane.height } : null;
    };

    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
      // With Shift, browsers report the wheel as sideways. With Ctrl, it is a pinch on a touchpad.
      const turn =
        (event.shiftKey ? event.deltaX || event.deltaY : event.deltaY) * unit * (event.ctrlKey ? 4 : 1);
      const factor = 2 ** Math.min(Math.max(turn / 240, -2), 2);
      if (event.shiftKey || event.offsetX > pane.width)
        movePrices(page, index, factor, event.offsetY / pane.height, 0);
      else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) page.pan((event.deltaX * unit) / pane.width);
      else page.zoom(factor, event.offsetX / pane.width);
    });
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      canvas.setPointerCapture(event.pointerId);
      down.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
      travelled = { x: 0, y: 0, isDrag: down.size > 1 };
    });
    canvas.addEventListener("pointermove", (event) => {
      const [last, now] = [down.get(event.pointerId), { x: event.offsetX, y: event.offsetY }];
      if (!last) return page.point(pointerOf(event));
      down.set(event.pointerId, now);
      const other = [...down].find(([id]) => id !== event.pointerId)?.[1];
      if (other) {
        const apart = (/** @type {number} */ x) => Math.max(Math.abs(x - other.x), 20);
        return page.zoom(apart(last.x) / apart(now.x), other.x / pane.width);
      }
      const [x, y] = [travelled.x + now.x - last.x, travelled.y + now.y - last.y];
      const moved = travelled.isDrag ? now.x - last.x : x;
      travelled = { x, y, isDrag: travelled.isDrag || Math.hypot(x, y) > CLICK_SLACK };
      if (!travelled.isDrag) return;
      page.point(null);
      if (moved) page.pan(-moved / pane.width);
      if (page.view.prices[index] || Math.abs(y) > PRICE_SLACK)
        movePrices(page, index, 1, 0, (now.y - last.y) / pane.height);
    });
    canvas.addEventListener("pointerup", (event) => {
      const at = down.delete(event.pointerId) && !travelled.isDrag && pointerOf(event)?.at;
      if (at) page.pin(at);
    });
    canvas.addEventListener("pointercancel", (event) => down.delete(event.pointerId));
    canvas.addEventListener("pointerleave", () => page.point(null));
    canvas.addEventListener("dblclick", () => page.change({ prices: [] }));
  }
}

/** @param {MarketPage} page */
function listenToFields(page) {
  const [time, second] = [findAs("#go-to", HTMLInputElement), findAs("#second", HTMLInputElement)];
  for (const field of [time, second])
    field.addEventListener("keydown", ({ key }) => key === "Escape" && field.blur());
  // As with the buttons, only the mouse gives the keys back to the chart.
  let isByMouse = false;
  const speed = find("#speed");
  for (const name of ["pointerdown", "keydown"]) {
    speed.addEventListener(name, () => {
      isByMouse = name === "pointerdown";
    });
  }
  speed.addEventListener("change", () => isByMouse && speed.blur());
  time.addEventListener("keydown", ({ key }) => {
    if (key !== "Enter" || !page.view.end) return;
    const text = time.value.trim();
    const at = tryTime(text) ?? tryTime(`${dateOf(page.view.at ?? page.view.end - 1n)}T${text}`);
    if (at === null) return toast("Write a time in UTC, like 14:03:07.25 or 2026-12-24 14:03.");
    page.pause();
    page.change(rangeAround(at, 0.5, Math.min(lengthOf(page.view), 60 * SECOND)));
    page.pin(at);
    time.blur();
  });
  second.addEventListener("focus", () => {
    page.questions.replace(async (signal) => {
      /** @type {Listing} */
      const { markets } = await ask("markets", {}, signal);
      find("#names").replaceChildren(...markets.map((market) => tag("option", market)));
    });
  });
  second.addEventListener("change", () => {
    const [first, name] = [page.view.markets.slice(0, 1), second.value.trim()];
    page.questions.replace(async (signal) => {
      /** @type {MarketFacts | null} */
      const facts = name ? await ask("market", { market: name }, signal) : null;
      second.blur();
      page.compare(facts ? [...first, facts.market] : first);
    });
  });
}
