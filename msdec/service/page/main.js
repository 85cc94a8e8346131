// Wires the page's controls to its two views.

import { element, request, showError } from "./api.js";
import { fillMenus, open, refresh, stopPlaying, togglePlaying } from "./comparison.js";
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

async function openSample() {
  const sample = new File([await (await request("page/sample.png")).blob()], "astronaut.png");
  sample.credit = "Eileen Collins, by NASA; public domain.";
  if (!lastFile) open((lastFile = sample));
}

addEventListener("hashchange", switchView);
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  choose(event.dataTransfer.files[0]);
});
element("file").addEventListener("change", (event) => choose(event.target.files[0]));
element("play").addEventListener("click", togglePlaying);
for (const control of ["left", "right", "bits", "coder", "chroma", "subimages"]) {
  element(control).addEventListener("input", () => {
    stopPlaying();
    refresh();
  });
}
element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  element("login").hidden = true;
  if (lastFile) open(lastFile);
});

element("send-command").textContent = `msdec send photos/ --to ${location.origin} --rate 10000`;
fillMenus();
switchView();
poll();
openSample().catch((error) => showError(error.message));
