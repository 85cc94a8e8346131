// The view of the sensors. Pictures are fetched only while someone is looking, and drawn only once they have come.

import { bitmapOf, draw, element, request } from "./api.js";

const cards = new Map();

export async function refreshSensors() {
  const sensors = await (await request("v1/sensors?asleep=true")).json();
  element("no-sensors").hidden = sensors.length > 0 || cards.size > 0;
  for (const [name, card] of cards) {
    if (sensors.some((sensor) => sensor.name === name)) continue;
    describe(card, { ...card.sensor, connected: false, age: secondsSince(card.heard) }); // forgotten
  }
  element("compare-label").hidden = !sensors.some((sensor) => sensor.sequence);
  for (const sensor of sensors) {
    if (!cards.has(sensor.name)) cards.set(sensor.name, newCard(sensor.name));
    const card = Object.assign(cards.get(sensor.name), { sensor, heard: performance.now() - 1000 * sensor.age });
    describe(card, sensor);
    const compares = sensor.sequence && element("compare").checked;
    const isNewer = sensor.picture_age !== null && secondsSince(card.taken) > sensor.picture_age + 5; // a restart counts anew
    const isStale = sensor.picture !== card.picture || isNewer || compares !== card.figure.classList.contains("compared");
    if (sensor.picture !== null && isStale && !card.isFetching) fetchPicture(card, sensor, compares);
  }
}

function newCard(name) {
  const tags = ["figure", "canvas", "progress", "figcaption", "strong", "span", "span"];
  const [figure, canvas, bar, caption, title, state, totals] = tags.map((tag) => document.createElement(tag));
  Object.assign(canvas, { role: "img", ariaLabel: `The newest picture of ${name}` });
  Object.assign(bar, { ariaLabel: "Subimages received", value: 0 });
  title.textContent = name;
  caption.append(title, state, totals);
  figure.append(canvas, bar, caption);
  element("cards").append(figure);
  const alone = Object.assign(document.createElement("canvas"), { role: "img", ariaLabel: `The frame of ${name}, alone` });
  return { figure, canvas, alone, bar, state, totals };
}

function describe(card, { connected, age, header, frames, stopped, bytes_sent: sent, bytes_saved: saved }) {
  const activity = header ? `latest frame: ${header.subimages} of ${header.block ** 2} subimages` : "waiting for a frame";
  const share = Math.round((100 * saved) / Math.max(sent + saved, 1));
  const savings = saved ? `about ${saved.toLocaleString("en")} radio bytes saved (${share}%)` : "0 radio bytes saved";
  card.figure.classList.toggle("asleep", !connected);
  const dated = card.taken === undefined ? "" : `; picture from ${ago(secondsSince(card.taken))}`;
  card.state.textContent = (connected ? activity : `asleep, last heard ${ago(age)}`) + dated;
  card.totals.textContent = `${frames} frame${frames === 1 ? "" : "s"}, ${stopped} stopped early; ${savings}`;
  if (header) Object.assign(card.bar, { max: header.block ** 2, value: header.subimages });
}

function secondsSince(time) {
  return (performance.now() - time) / 1000;
}

function ago(seconds) {
  const [unit, length] = [["day", 86400], ["hour", 3600], ["minute", 60]].find((it) => seconds >= it[1]) ?? ["second", 1];
  return new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / length), unit);
}

/** If it fails, the card keeps the picture that it has, and the next poll tries again. */
async function fetchPicture(card, { name, picture, picture_age: age }, compares) {
  const taken = age === null ? undefined : performance.now() - 1000 * age;
  card.isFetching = true;
  try {
    const path = `v1/sensors/${encodeURIComponent(name)}/image?best=true`;
    const fetched = async (query) => bitmapOf(await (await request(path + query)).blob());
    const [best, alone] = await Promise.all([fetched(""), compares && fetched("&sequence=false")]);
    draw(card.canvas, best);
    if (compares) {
      draw(card.alone, alone);
      card.figure.prepend(card.alone);
    } else card.alone.remove();
    card.figure.classList.toggle("compared", compares);
    Object.assign(card, { picture, taken });
  } catch {
    card.picture = undefined;
  } finally {
    card.isFetching = false;
  }
}
