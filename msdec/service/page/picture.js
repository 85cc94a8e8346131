// The view of one picture.

import { attach, element, request, showError } from "./api.js";

let current = null; // the open file: its name, stream, header, segment ends, and original pixels if there are any
let opening = 0;
let decoding = false;
let stale = false;

export async function open(file) {
  const ticket = ++opening;
  current = null;
  element("result").hidden = true;
  showError("");
  try {
    const isStream = /\.msh$/i.test(file.name) || (await file.slice(1, 4).text()) === "MSH";
    const encoded = isStream ? null : await request("v1/encode", file);
    const stream = isStream ? file : await encoded.blob();
    const header = await (await request("v1/info?allow_partial=true", stream)).json();
    if (!header.subimages) await request("v1/info", stream); // fails, with the reason
    const bitmap = isStream ? null : await bitmapOf(file).catch(() => null); // browsers do not read TIFF or PNM
    const ends = segmentEnds(await stream.arrayBuffer(), header.subimages);
    if (ticket !== opening) return;
    const comparable = bitmap?.width === header.width && bitmap?.height === header.height;
    const original = comparable ? pixelsOf(bitmap, element("original")) : null;
    current = { name: file.name.replace(/\.[^.]*$/, ""), stream, header, ends, original };
    present(encoded?.headers.get("X-Warning"));
    await decode();
  } catch (error) {
    if (ticket === opening) showError(`${file.name}: ${error.message}`);
  }
}

function present(warning) {
  const { header, name, stream, original } = current;
  const state = header.stopped ? "was stopped by its sender" : "is cut or damaged";
  const partial = header.complete ? "" : `This stream ${state} after subimage ${header.subimages} of ${header.block ** 2}.`;
  element("note").textContent = warning ? `Note: ${warning}.` : partial;
  Object.assign(element("subimages"), { max: header.subimages, value: header.subimages });
  element("original-figure").hidden = !original;
  element("result").style.setProperty("--aspect", header.width / header.height);
  element("result").hidden = false;
  for (const id of ["bytes", "bpp", "psnr", "time"]) element(id).textContent = "…";
  element("decoded").removeAttribute("src");
  attach(element("save-stream"), "href", stream);
  element("save-stream").download = `${name}.msh`;
}

/** One request at a time: while the slider moves, only its latest position is decoded next. */
export async function decode() {
  if (!current) return;
  element("count").value = `${element("subimages").value} of ${current.header.block ** 2}`;
  stale = true;
  if (decoding) return;
  decoding = true;
  while (stale && current) {
    stale = false;
    await show(current, Number(element("subimages").value), element("method").value).catch((error) => showError(error.message));
  }
  decoding = false;
}

async function show(file, count, method) {
  const began = performance.now();
  const png = await (await request(`v1/decode?method=${method}&subimages=${count}&demosaic=true`, file.stream)).blob();
  const milliseconds = performance.now() - began;
  const pixels = file.original && pixelsOf(await bitmapOf(png), document.createElement("canvas"));
  if (file !== current) return;
  showError("");
  attach(element("decoded"), "src", png);
  attach(element("save-picture"), "href", png);
  element("save-picture").download = `${file.name}-${method}.png`;
  element("bytes").textContent = file.ends[count].toLocaleString("en");
  element("bpp").textContent = ((8 * file.ends[count]) / (file.header.width * file.header.height)).toFixed(3);
  element("psnr").textContent = pixels ? psnr(file.original, pixels) : "no original";
  element("time").textContent = `${Math.round(milliseconds)} ms`;
}

export function zoom() {
  const factor = (element("factor").value = element("zoom").value);
  const pane = element("decoded").parentElement;
  const x = (pane.scrollLeft + pane.clientWidth / 2) / pane.scrollWidth;
  const y = (pane.scrollTop + pane.clientHeight / 2) / pane.scrollHeight;
  element("result").style.setProperty("--zoom", factor);
  element("result").classList.toggle("zoomed", factor > 1);
  pane.scrollTo(x * pane.scrollWidth - pane.clientWidth / 2, y * pane.scrollHeight - pane.clientHeight / 2);
}

/** Where the header and each verified segment end: a record is its length and ten bytes more. */
function segmentEnds(buffer, count) {
  const view = new DataView(buffer);
  const ends = [];
  for (let at = 5; ends.length <= count; ends.push(at)) at += 10 + view.getUint32(at, true);
  return ends;
}

const bitmapOf = (blob) => createImageBitmap(blob, { colorSpaceConversion: "none" });

function pixelsOf(bitmap, canvas) {
  const context = Object.assign(canvas, { width: bitmap.width, height: bitmap.height }).getContext("2d");
  context.fillStyle = "white"; // as the encoder treats transparency
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.drawImage(bitmap, 0, 0);
  return context.getImageData(0, 0, canvas.width, canvas.height).data;
}

function psnr(first, second) {
  let sum = 0;
  for (let index = 0; index < first.length; index++) sum += (first[index] - second[index]) ** 2; // alpha adds nothing
  return sum ? `${(10 * Math.log10((255 ** 2 * 0.75 * first.length) / sum)).toFixed(2)} dB` : "exact";
}
