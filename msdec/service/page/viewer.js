// Fitting, zooming, panning and wiping. Both canvases always show the same part of the picture.

import { element } from "./api.js";

const MOST_ZOOM = 16;
const KEY_STEP = 40; // screen pixels
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const viewer = element("viewer");
const view = { width: 1, height: 1, zoom: 1, x: 0.5, y: 0.5, wipe: 50 }; // x and y: the middle, in shares of the picture
const clamp = (value, least, most) => Math.max(least, Math.min(value, most));

export function showPicture(width, height) {
  if (width !== view.width || height !== view.height) Object.assign(view, { width, height, zoom: 1, x: 0.5, y: 0.5 });
  layOut();
}

/** Screen pixels for each of the picture's. */
function scale() {
  const pane = element("right-pane");
  return view.zoom * Math.min(pane.clientWidth / view.width, pane.clientHeight / view.height);
}

function layOut() {
  const pane = element("right-pane");
  if (!pane.clientWidth) return; // the other view is showing
  const [width, height] = [view.width * scale(), view.height * scale()];
  const [marginX, marginY] = [pane.clientWidth / width, pane.clientHeight / height].map((it) => Math.min(it, 1) / 2);
  view.x = clamp(view.x, marginX, 1 - marginX);
  view.y = clamp(view.y, marginY, 1 - marginY);
  for (const canvas of viewer.querySelectorAll("canvas")) {
    Object.assign(canvas.style, {
      width: `${width}px`,
      height: `${height}px`,
      left: `${pane.clientWidth / 2 - view.x * width}px`,
      top: `${pane.clientHeight / 2 - view.y * height}px`,
      imageRendering: scale() >= 2 ? "pixelated" : "auto",
    });
  }
  viewer.style.setProperty("--wipe", `${view.wipe}%`);
  viewer.classList.toggle("zoomed", view.zoom > 1);
  element("divider").ariaValueNow = Math.round(view.wipe);
  element("zoom").value = view.zoom;
  element("factor").value = Number(view.zoom.toFixed(1));
}

function zoomTo(zoom) {
  view.zoom = clamp(zoom, 1, MOST_ZOOM);
  layOut();
}

function pan(right, down) {
  view.x += right / (view.width * scale());
  view.y += down / (view.height * scale());
  layOut();
}

function wipeTo(percent) {
  view.wipe = clamp(percent, 0, 100);
  layOut();
}

function onKey(event) {
  const arrow = ARROWS[event.key];
  const onDivider = event.target === element("divider");
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (onDivider && arrow) wipeTo(view.wipe + 5 * (arrow[0] - arrow[1]));
  else if (onDivider && ["Home", "End"].includes(event.key)) wipeTo(event.key === "Home" ? 0 : 100);
  else if (arrow) pan(KEY_STEP * arrow[0], KEY_STEP * arrow[1]);
  else if (["+", "="].includes(event.key)) zoomTo(view.zoom * 2);
  else if (event.key === "-") zoomTo(view.zoom / 2);
  else if (event.key === "0") zoomTo(1);
  else return;
  event.preventDefault();
}

/** A drag moves the divider, or pans a picture that is zoomed in. */
function onPress(press) {
  const wipes = press.target === element("divider") || view.zoom === 1;
  let last = press;
  viewer.setPointerCapture(press.pointerId);
  viewer.onpointermove = (event) => {
    if (wipes) wipeTo((100 * (event.clientX - viewer.getBoundingClientRect().left)) / viewer.clientWidth);
    else pan(last.clientX - event.clientX, last.clientY - event.clientY);
    last = event;
  };
}

function onWheel(event) {
  if (view.zoom === 1 && event.deltaY > 0) return; // the page scrolls
  event.preventDefault();
  zoomTo(view.zoom * 2 ** (-event.deltaY / 300));
}

viewer.addEventListener("keydown", onKey);
viewer.addEventListener("pointerdown", onPress);
viewer.addEventListener("lostpointercapture", () => (viewer.onpointermove = null));
viewer.addEventListener("wheel", onWheel, { passive: false });
element("zoom").addEventListener("input", (event) => zoomTo(Number(event.target.value)));
element("layout").addEventListener("change", (event) => viewer.classList.toggle("apart", event.target.value === "apart"));
new ResizeObserver(layOut).observe(element("right-pane"));
