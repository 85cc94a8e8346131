// Wires the page's controls to its two views.

import { element, showError } from "./api.js";
import { decode, open, zoom } from "./picture.js";
import { refreshSensors } from "./sensors.js";

const POLL_MILLISECONDS = 200;
const isLive = () => location.hash === "#sensors";
let lastFile = null;

function switchView() {
  element("picture-view").hidden = isLive();
  element("sensors-view").hidden = !isLive();
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = (link.hash === "#sensors") === isLive() ? "page" : null;
  showError("");
}

async function poll() {
  if (isLive() && !document.hidden) {
    const message = await refreshSensors().then(() => "", (error) => error.message);
    if (isLive()) showError(message);
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

function choose(file) {
  if (!file) return;
  history.replaceState(null, "", "#picture");
  switchView();
  open((lastFile = file));
}

addEventListener("hashchange", switchView);
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  choose(event.dataTransfer.files[0]);
});
element("file").addEventListener("change", (event) => choose(event.target.files[0]));
element("subimages").addEventListener("input", decode);
element("method").addEventListener("change", decode);
element("zoom").addEventListener("input", zoom);
element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  element("login").hidden = true;
  if (lastFile) open(lastFile);
});

const panes = document.querySelectorAll(".pane");
panes.forEach((pane, index) => pane.addEventListener("scroll", () => panes[1 - index].scrollTo(pane.scrollLeft, pane.scrollTop)));

element("send-command").textContent = `msdec send photos/ --to ${location.origin} --rate 10000`;
switchView();
poll();
