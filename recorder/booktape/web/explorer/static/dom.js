// Every text goes into the page through these, as text. The security policy forbids writing markup.

/**
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} parent
 */
export function findAs(selector, type, parent = document) {
  const found = parent.querySelector(selector);
  if (!(found instanceof type)) throw new Error(`The page has no ${selector}.`);
  return found;
}

/** @param {string} selector @param {ParentNode} parent */
export const find = (selector, parent = document) => findAs(selector, HTMLElement, parent);

/**
 * @param {string} selector A name and its classes, like "div.row.heads".
 * @param {(Node | string | null | undefined | false)[]} children
 */
export function tag(selector, ...children) {
  const [name = "", ...classes] = selector.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  element.append(...children.filter((child) => typeof child === "string" || child instanceof Node));
  return element;
}

/** @param {string} selector @param {string} address @param {(Node | string | null | undefined)[]} children */
export const link = (selector, address, ...children) =>
  Object.assign(tag(selector, ...children), { href: address });

/** @param {string} selector @param {() => void} action */
export const onClick = (selector, action) => find(selector).addEventListener("click", action);

/** Whether the key is meant for a field, a dialog or the browser. @param {KeyboardEvent} event */
export function isTaken(event) {
  const isTyping =
    event.target instanceof Element && event.target.closest("input, select, textarea, dialog[open]");
  return Boolean(isTyping || event.ctrlKey || event.metaKey || (event.altKey && event.key.length > 1));
}

let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  const element = Object.assign(find("#toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => Object.assign(element, { hidden: true }), 3000);
}
