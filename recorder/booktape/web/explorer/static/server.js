// Asks the server, and waits for it while it is gone.

import { find } from "./dom.js";

/** In milliseconds. */
const [RETRY_AFTER, OVERDUE_AFTER] = [1000, 2000];

/** The server's reason for not answering a question. */
export class Refusal extends Error {
  /** @param {{error: string, message?: string, reason?: string}} answer */
  constructor(answer) {
    super(answer.message ?? answer.error);
    this.reason = answer.reason;
  }
}

/** @typedef {Record<string, string | string[] | number | null | undefined>} Question */

/** @param {string} route @param {Question} question */
export function address(route, question) {
  const pairs = Object.entries(question).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => [name, String(value)]),
  );
  return `explorer/${route}?${new URLSearchParams(pairs)}`;
}

/**
 * @template T
 * @param {string} route @param {Question} question @param {AbortSignal} signal
 * @param {boolean} isUrgent What the page shows goes stale meanwhile, so a server that hangs counts as gone.
 * @returns {Promise<T>}
 */
export async function ask(route, question, signal, isUrgent = false) {
  const warn = () => Object.assign(find("#lost"), { hidden: false });
  for (;;) {
    const overdue = isUrgent ? setTimeout(warn, OVERDUE_AFTER) : undefined;
    let reply, answer;
    try {
      reply = await fetch(address(route, question), { signal });
      answer = await reply.json();
    } catch {
      signal.throwIfAborted();
      warn();
      await sleep(RETRY_AFTER, signal);
      continue;
    } finally {
      clearTimeout(overdue);
    }
    find("#lost").hidden = true;
    signal.throwIfAborted();
    if (!reply.ok) throw new Refusal(answer);
    return answer;
  }
}

/** @param {number} millis @param {AbortSignal} signal @returns {Promise<void>} */
export function sleep(millis, signal) {
  return new Promise((resolve, reject) => {
    const cancel = () => reject(signal.reason);
    signal.addEventListener("abort", cancel, { once: true });
    setTimeout(() => {
      signal.removeEventListener("abort", cancel);
      signal.aborted ? cancel() : resolve();
    }, millis);
  });
}

/** Runs one job at a time, and of those that wait only the newest. */
export class Jobs {
  /** @type {AbortController | null} */
  #running = null;
  /** @type {((signal: AbortSignal) => Promise<void>) | null} */
  #waiting = null;
  #onRefusal;

  /** @param {(reason: string) => void} onRefusal */
  constructor(onRefusal) {
    this.#onRefusal = onRefusal;
  }

  get isWaiting() {
    return this.#waiting !== null;
  }

  /** Lets the running job finish first. @param {(signal: AbortSignal) => Promise<void>} job */
  add(job) {
    this.#waiting = job;
    if (this.#running === null) this.#run();
  }

  /** Cancels the running job, and its request with it. @param {(signal: AbortSignal) => Promise<void>} job */
  replace(job) {
    this.cancel();
    this.add(job);
  }

  cancel() {
    this.#waiting = null;
    this.#running?.abort();
  }

  async #run() {
    while (this.#waiting) {
      const [job, running] = [this.#waiting, new AbortController()];
      [this.#waiting, this.#running] = [null, running];
      try {
        await job(running.signal);
      } catch (error) {
        if (error instanceof Refusal) this.#onRefusal(error.message);
        else if (!running.signal.aborted) reportError(error);
      }
    }
    this.#running = null;
  }
}
