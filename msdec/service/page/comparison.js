// The view of one picture: two of its versions, and their numbers.

import { attach, draw, element, showError } from "./api.js";
import { METHODS, RIVALS, Versions } from "./versions.js";
import { showPicture } from "./viewer.js";

const SIDES = ["left", "right"];
const PLAY_MILLISECONDS = 500; // for each subimage, at least
const MOST_BITS = 4; // that the ans and micro coders and the shipped networks cover

let versions = null;
let latest = new AbortController(); // of the one refresh whose results may be shown
let playing = null;
const choices = new Map(); // for each menu, what the user wanted, and what it was last made to show

export function fillMenus() {
  const names = [["original", "Original"], ...METHODS.map((it) => [it, `msdec ${it}`]), ...Object.entries(RIVALS)];
  for (const side of SIDES) element(side).append(...names.map(([value, text]) => new Option(text, value)));
  element("left").value = "JPEG";
  element("right").value = "neural";
}

export async function open(file) {
  stopPlaying();
  const signal = begin();
  versions = null;
  for (const side of SIDES) element(`${side}-canvas`).width = 0;
  element("note").textContent = "";
  const opened = await Versions.of(file);
  if (signal.aborted) return;
  versions = opened;
  Object.assign(element("subimages"), { max: 16, value: 16 }); // all that there turn out to be
  await refresh();
}

/** Show what the controls now ask for. Returns whether it was shown, and not overtaken. */
export async function refresh() {
  if (!versions) return false;
  const signal = begin();
  const own = versions;
  try {
    const settings = currentSettings();
    const stream = await own.stream(settings, signal);
    signal.throwIfAborted();
    const count = fitControls(stream);
    if (!own.isStream) await own.original(signal);
    await Promise.all(
      SIDES.map(async (side) => {
        const version = await own.version(element(side).value, settings, count, signal);
        signal.throwIfAborted();
        showSide(side, version);
      }),
    );
    return true;
  } catch (error) {
    if (!signal.aborted) showError(`${own.file.name}: ${error.message}`);
    return false;
  } finally {
    if (!signal.aborted) setBusy(false);
  }
}

/** Cancel whatever is being fetched, and take away the numbers that no longer hold. */
function begin() {
  latest.abort();
  latest = new AbortController();
  showError("");
  setBusy(true);
  for (const number of document.querySelectorAll(".sides dd")) number.textContent = "…";
  for (const side of SIDES) element(`${side}-kind`).textContent = "";
  for (const link of ["save-stream", "save-picture"]) attach(element(link), "href", null);
  return latest.signal;
}

function setBusy(isBusy) {
  element("result").ariaBusy = String(isBusy);
  element("busy").hidden = !isBusy;
}

/** Disable the options that `isPossible` rejects. While the user's own choice is one of them, show `fallback`. */
function restrict(menu, isPossible, fallback) {
  for (const option of menu.options) option.disabled = !isPossible(option.value);
  const { wanted, shown } = choices.get(menu) ?? {};
  const own = menu.value === shown ? wanted : menu.value;
  menu.value = isPossible(own) ? own : fallback;
  choices.set(menu, { wanted: own, shown: menu.value });
}

function currentSettings() {
  const bits = Number(element("bits").value);
  restrict(element("coder"), (coder) => !["ans", "micro"].includes(coder) || bits <= MOST_BITS, "range");
  for (const id of ["bits", "coder", "chroma"]) element(id).disabled = versions.isStream;
  return { bits, coder: element("coder").value, chroma: element("chroma").value };
}

/** Returns how many subimages to use. */
function fitControls({ blob, header, warning }) {
  const hasNetwork = header.bits <= MOST_BITS && header.block === 3;
  const isPossible = (name) => (METHODS.includes(name) ? hasNetwork || !name.startsWith("neural") : !versions.isStream);
  restrict(element("left"), isPossible, "heuristic");
  restrict(element("right"), isPossible, "mrf");

  element("subimages").max = header.subimages;
  const count = Number(element("subimages").value);
  element("count").value = `${count} of ${header.block ** 2}`;

  const state = header.stopped ? "was stopped by its sender" : "is cut or damaged";
  const notes = [
    `${versions.file.name}, ${header.width}×${header.height}.`,
    header.complete ? "" : `This stream ${state} after subimage ${header.subimages}.`,
    warning ? `Note: ${warning}.` : "",
    versions.file.credit ?? "",
  ];
  element("note").textContent = notes.join(" ");
  attach(element("save-stream"), "href", blob);
  element("save-stream").download = `${stem()}.msh`;
  return count;
}

const stem = () => versions.file.name.replace(/\.[^.]*$/, "");

function showSide(side, { blob, bitmap, subsampling, bytes, psnr, worst }) {
  element(`${side}-kind`).textContent = subsampling ?? "";
  draw(element(`${side}-canvas`), bitmap);
  showPicture(bitmap.width, bitmap.height);
  element(`${side}-bytes`).textContent = bytes.toLocaleString("en");
  element(`${side}-psnr`).textContent = describePsnr(psnr);
  element(`${side}-worst`).textContent = worst ?? "–";
  const name = element(side).value;
  if (METHODS.includes(name) && (side === "right" || !METHODS.includes(element("right").value))) {
    attach(element("save-picture"), "href", blob);
    element("save-picture").download = `${stem()}-${name}.png`;
  }
}

function describePsnr(psnr) {
  if (psnr === undefined) return "no original";
  return psnr === Infinity ? "exact" : `${psnr.toFixed(2)} dB`;
}

export function stopPlaying() {
  playing = null;
  element("play").textContent = "Play the subimages arriving";
}

export async function togglePlaying() {
  if (playing) return stopPlaying();
  const own = (playing = {});
  element("play").textContent = "Stop";
  for (let count = 1; playing === own && count <= element("subimages").max; count++) {
    element("subimages").value = count;
    if (!(await refresh())) break;
    await new Promise((resolve) => setTimeout(resolve, PLAY_MILLISECONDS));
  }
  if (playing === own) stopPlaying();
}
