// Chooses the page by the address, and has what both pages share: the theme and the help.

import { listenToControls } from "./controls.js";
import { find, findAs, isTaken, onClick, toast } from "./dom.js";
import { MarketList } from "./list.js";
import { MarketPage } from "./market.js";
import { parseView } from "./view.js";

const list = new MarketList();
const market = new MarketPage();
const prefersLight = matchMedia("(prefers-color-scheme: light)");

function showPage() {
  const view = parseView(location.hash, toast);
  find("#list").hidden = view !== null;
  find("#market").hidden = view === null;
  list.close();
  market.close();
  if (view) market.open(view);
  else list.open();
}

function applyTheme() {
  document.documentElement.dataset.theme =
    localStorage.getItem("theme") ?? (prefersLight.matches ? "light" : "dark");
  market.draw();
}

function switchTheme() {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  applyTheme();
}

function search() {
  history.pushState(null, "", "#markets");
  if (find("#list").hidden) showPage();
  find("#search").focus();
}

const showKeys = () => findAs("#keys", HTMLDialogElement).showModal();

addEventListener("keydown", (event) => {
  const action = { t: switchTheme, "/": search, "?": showKeys }[event.key];
  if (!action || isTaken(event)) return;
  event.preventDefault();
  action();
});
addEventListener("hashchange", showPage);
prefersLight.addEventListener("change", applyTheme);
onClick("#theme", switchTheme);
onClick("#help", showKeys);
listenToControls(market);
applyTheme();
showPage();
