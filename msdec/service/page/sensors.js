// The view of the connected sensors. Pictures are fetched only while someone is looking.

import { attach, element, request } from "./api.js";

const cards = new Map();

export async function refreshSensors() {
  const sensors = await (await request("v1/sensors")).json();
  for (const [name, card] of cards) {
    if (sensors.some((sensor) => sensor.name === name)) continue;
    URL.revokeObjectURL(card.image.src);
    card.figure.remove();
    cards.delete(name);
  }
  element("no-sensors").hidden = sensors.length > 0;
  await Promise.all(sensors.map(update));
}

function newCard(name) {
  const [figure, image, bar, caption] = ["figure", "img", "progress", "figcaption"].map((tag) => document.createElement(tag));
  image.alt = `The latest frame of ${name}`;
  bar.ariaLabel = "Subimages received";
  caption.textContent = `${name}: waiting for a frame`;
  figure.append(image, bar, caption);
  element("cards").append(figure);
  return { figure, image, bar, caption };
}

async function update({ name, frames, header }) {
  if (!cards.has(name)) cards.set(name, newCard(name));
  const card = cards.get(name);
  const text = header && `${name}: frame ${frames}, ${header.subimages} of ${header.block ** 2} subimages, ${header.bytes} bytes`;
  if (!text || text === card.caption.textContent) return;
  try {
    attach(card.image, "src", await (await request(`v1/sensors/${encodeURIComponent(name)}/image`)).blob());
  } catch (error) {
    if (error.code === "not_found") return; // it has just left
    throw error;
  }
  Object.assign(card.bar, { max: header.block ** 2, value: header.subimages });
  card.caption.textContent = text;
}
