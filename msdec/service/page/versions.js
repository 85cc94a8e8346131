// One file in all its versions: the original, each method's picture, and other codecs' at the same size.

import { bitmapOf, draw, request } from "./api.js";

export const METHODS = ["neural", "neural-lite", "mrf", "fast", "heuristic"];
export const RIVALS = { JPEG: "JPEG", WEBP: "WebP", AVIF: "AVIF" };
const MOST_KEPT = 6; // answers; a large picture's are large

export class Versions {
  #answers = new Map();

  constructor(file, isStream) {
    this.file = file;
    this.isStream = isStream;
  }

  static async of(file) {
    return new Versions(file, /\.msh$/i.test(file.name) || (await file.slice(1, 4).text()) === "MSH");
  }

  /** The stream, its header, where its segments end, and any warning of the encoder's. */
  stream(settings, signal) {
    const path = `v1/encode?${new URLSearchParams(settings)}`;
    return this.#kept(path, async () => {
      const encoded = this.isStream ? null : await request(path, this.file, signal);
      const blob = encoded ? await encoded.blob() : this.file;
      const header = await (await request("v1/info?allow_partial=true", blob, signal)).json();
      if (!header.subimages) await request("v1/info", blob, signal); // fails, with the reason
      const ends = segmentEnds(await blob.arrayBuffer(), header.subimages);
      return { blob, header, ends, warning: encoded?.headers.get("X-Warning") };
    });
  }

  /** As the encoder reads it, since a browser reads few formats, and those in its own way. */
  original(signal) {
    return this.#kept("original", async () => {
      const bitmap = await bitmapOf(await (await request("v1/page/rival?codec=PNG", this.file, signal)).blob());
      return { bitmap, pixels: pixelsOf(bitmap), bytes: this.file.size };
    });
  }

  /** A version's bitmap and bytes; and if there is an original, its PSNR and largest error. */
  async version(name, settings, count, signal) {
    const original = this.isStream ? null : await this.original(signal);
    if (name === "original") return { ...original, psnr: Infinity, worst: 0 };
    const stream = await this.stream(settings, signal);
    const size = stream.ends[count];
    const isRival = name in RIVALS;
    const path = isRival
      ? `v1/page/rival?codec=${name}&size=${size}`
      : `v1/decode?method=${name}&subimages=${count}&demosaic=${this.isStream}`;
    return this.#kept(`${path} ${new URLSearchParams(settings)}`, async () => {
      const answer = await request(path, isRival ? this.file : stream.blob, signal);
      const [blob, subsampling] = [await answer.blob(), answer.headers.get("X-Subsampling")];
      const bitmap = await bitmapOf(blob);
      const scores = original && errors(original.pixels, pixelsOf(bitmap));
      return { blob, bitmap, subsampling, bytes: isRival ? blob.size : size, ...scores };
    });
  }

  async #kept(key, make) {
    const answer = this.#answers.get(key) ?? (await make());
    this.#answers.delete(key);
    this.#answers.set(key, answer); // the most recent goes last
    if (this.#answers.size > MOST_KEPT) this.#answers.delete(this.#answers.keys().next().value);
    return answer;
  }
}

/** Where the header and each verified segment end: a record is its length and ten bytes more. */
function segmentEnds(buffer, count) {
  const view = new DataView(buffer);
  const ends = [];
  for (let at = 5; ends.length <= count; ends.push(at)) at += 10 + view.getUint32(at, true);
  return ends;
}

function pixelsOf(bitmap) {
  const canvas = document.createElement("canvas");
  draw(canvas, bitmap);
  return canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
}

function errors(first, second) {
  let sum = 0;
  let worst = 0;
  for (let index = 0; index < first.length; index++) {
    const error = Math.abs(first[index] - second[index]); // alpha adds nothing
    sum += error * error;
    if (error > worst) worst = error;
  }
  return { psnr: 10 * Math.log10((255 ** 2 * 0.75 * first.length) / sum), worst };
}
