"""A slow, plain decoder that follows docs/format.md. It shares the table files with msdec, and no code."""

import struct
import zlib
from functools import cache
from pathlib import Path

from reference_ans import clamp, read_ans
from reference_micro import read_micro

RUN_BITS = [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 5, 5, 6, 6]


@cache
def table_file(name):
    return (Path(__file__).parents[1] / "msdec/entropy" / name.split("-")[0] / name).read_bytes()


@cache
def table(name):
    data = table_file(name)
    return struct.unpack(f"<{len(data) // 2}h", data)


def crc16(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return crc


def records(data):
    assert data[:5] == b"\x89MSH\x01"
    at, crc = 5, zlib.crc32(data[:5])
    while at < len(data):
        length, check = struct.unpack_from("<IH", data, at)
        assert check == crc16(data[at : at + 4])
        end = at + 6 + (0 if length == 0xFFFFFFFF else length)
        crc = zlib.crc32(data[at:end], crc)
        assert (crc,) == struct.unpack_from("<I", data, end)
        if length != 0xFFFFFFFF:
            yield data[at + 6 : end]
        at = end + 4


class Frame:
    def __init__(self, header):
        self.width, self.height, self.layout, self.n, self.m, rule, self.coder, number = struct.unpack_from(
            "<II6B", header
        )
        assert number == 1
        self.step, self.wraps, self.sign = 256 >> self.m, rule == 1, -1 if rule == 3 else 1
        self.top = 2**self.m - (rule != 0)
        if self.layout < 2:
            self.sizes = [(self.height, self.width)] * (3 if self.layout else 1)
        elif self.layout == 6:
            self.sizes = [(self.height, self.width), *[((self.height + 1) // 2, (self.width + 1) // 2)] * 2]
        else:
            self.sizes = [((self.height + 1 - y) // 2, (self.width + 1 - x) // 2) for y in (0, 1) for x in (0, 1)]
        self.planes = [{} for _ in self.sizes]  # (y, x) to level; an absent neighbour is missing

    def subimage(self, y, x):
        r, c = y % self.n, x % self.n
        return r * self.n + (self.n - 1 - c if r % 2 else c)

    def shift(self, t):
        return self.sign * ((2 * t * self.step + self.n**2) // (2 * self.n**2) % self.step)

    def circular(self, d, length):
        return (d + length // 2) % length - length // 2 if self.wraps else d

    def rows(self, t):
        for y in range(self.height):
            for p, (height, width) in enumerate(self.sizes):
                if y < height and (xs := [x for x in range(width) if self.subimage(y, x) == t]):
                    yield p, y, xs

    def known(self, y, x):
        """The known neighbours of a pixel, nearest first, as (y, x, subimage)."""
        t, n = self.subimage(y, x), self.n
        offsets = sorted((dy * dy + dx * dx, dy, dx) for dy in range(-n, 1) for dx in range(-2 * n, n + 1))
        places = [(y + dy, x + dx, self.subimage(y + dy, x + dx)) for _, dy, dx in offsets]
        return [(v, h, u) for v, h, u in places if u < t or (u == t and v < y)]


class Golomb:
    def __init__(self, frame, t, payload):
        self.frame, self.t, self.payload, self.at = frame, t, payload, 0
        self.index, self.sum = [0] * 4, [0] * 4

    def bits(self, count):
        self.at += count
        return sum(
            (self.payload[i // 8] >> i % 8 & 1) << place for place, i in enumerate(range(self.at - count, self.at))
        )

    def number(self, p):
        k = zeros = 0
        while self.sum[p] > 32 << k and k < self.frame.m - 3:
            k += 1
        while zeros < 12 and not self.bits(1):
            zeros += 1
        n = self.bits(self.frame.m + 1) if zeros == 12 else zeros << k | self.bits(k)
        self.sum[p] += n - (self.sum[p] >> 4)
        return n

    def template(self, p, y, x):
        n = self.frame.n
        a, b, c, d, e = (
            self.frame.planes[p].get((y + i * n, x + j * n)) for i, j in ((-1, 0), (0, -1), (-1, -1), (-1, 1), (0, -2))
        )
        if x < n:
            b = c = 0 if y < n else a
        if y < n:
            a = c = b
        d, e = a if d is None else d, b if x < 2 * n else e
        return b, sum(weight * clamp(it, -2, 2) for weight, it in ((125, a - c), (25, c - b), (5, d - a), (1, b - e)))

    def predict(self, p, y, x):
        f = self.frame
        if self.t == 0:
            b, texture = self.template(p, y, x)
            return clamp(
                b + (-1 if texture < 0 else 1) * table("golomb-1.bin")[(f.m - 2) * 313 + abs(texture)], 0, f.top
            )
        taps = {}
        for v, h, u in f.known(y, x):
            if u < self.t and len(taps) < 4:
                taps.setdefault(u, f.planes[p].get((v, h)))
        first, *others = (
            level * f.step - f.shift(u) + f.shift(self.t) for u, level in taps.items() if level is not None
        )
        low, high = first, first + f.step - 1
        for start in (first + f.circular(it - first, 256) for it in others):
            if low - f.step < start <= high:
                low, high = max(low, start), min(high, start + f.step - 1)
        middle = (low + high) // (2 * f.step)
        return middle % 2**f.m if f.wraps else clamp(middle, 0, f.top)

    def run_length(self, p, room):
        length = 0
        while length < room:
            j = RUN_BITS[self.index[p]]
            if not self.bits(1):
                self.index[p] = max(self.index[p] - 1, 0)
                return length + self.bits(j)
            length += 2**j
            if length <= room:
                self.index[p] = min(self.index[p] + 1, 21)
        return room

    def row(self, p, y, xs):
        plane, top = self.frame.planes[p], self.frame.top
        while xs:
            b, texture = self.template(p, y, xs[0])
            length = self.run_length(p, len(xs)) if texture == 0 else 0
            plane.update({(y, x): b for x in xs[:length]})
            if length < len(xs):
                predicted = self.predict(p, y, xs[length])
                order = sorted((abs(it - predicted), -it if 2 * predicted <= top else it, it) for it in range(top + 1))
                plane[y, xs[length]] = order[self.number(p) + (texture == 0 and predicted == b)][2]
            xs = xs[length + 1 :]

    def finish(self):
        assert (self.at + 7) // 8 == len(self.payload)


def excess(d):
    return d - clamp(d, -32, 32)


def dot(weights, values):
    return sum(weight * value for weight, value in zip(weights, values, strict=True))


class Range:
    def __init__(self, frame, t, payload):
        self.frame, self.t = frame, t
        self.words = list(struct.unpack(f">{len(payload) // 2 + 2}H", payload + bytes(4)))
        self.range, self.value = 2**48, self.words.pop(0) << 32 | self.words.pop(0) << 16 | self.words.pop(0)
        starts = (5 * 29 * 26 * 27 + (((frame.m - 2) * 2 + (t > 0)) * 2 + (p > 0)) * 6000 for p in range(4))
        self.odds = [[16 * it for it in table("range-1.bin")[start : start + 6000]] for start in starts]

    def answer(self, p, slot):
        chance = self.odds[p][slot]
        split = (self.range >> 16) * chance
        if yes := self.value < split:
            self.range, self.odds[p][slot] = split, chance + ((65536 - chance) >> 7)
        else:
            self.range, self.value, self.odds[p][slot] = self.range - split, self.value - split, chance - (chance >> 7)
        if self.range < 2**32:
            self.range, self.value = self.range << 16, self.value % 2**32 << 16 | self.words.pop(0)
        return yes

    def weights(self, q, e):
        f = self.frame
        index = (
            ((f.m - 2) * 29 + self.t + {2: 0, 3: 4, 4: 13}[f.n]) * 26
            + q * (q + 1) // 2
            + e
            + [0, 0, 6, 16, 16, 6][f.layout]
        )
        return weight_set(index)

    def model(self, p, y, x):
        f, earlier = self.frame, []
        taps = f.known(y, x)
        taps = (taps + taps[:1] * 8)[:8]
        shifts = [(f.shift(u) - f.shift(self.t)) * 64 // f.step for _, _, u in taps]
        for q in range(p + 1):
            levels = [f.planes[q].get((v, h)) for v, h, _ in taps]
            anchor = 64 * ((f.top + 1) // 2 if levels[0] is None else levels[0]) - shifts[0]
            d = [
                0 if it is None else f.circular(64 * it - s - anchor, 64 << f.m)
                for it, s in zip(levels, shifts, strict=True)
            ]
            linear, pull, doubt = self.weights(q, q)
            total, correction, spread = 512 + dot(linear[:8], d), 512, doubt[8]
            for e, (theirs, here, miss) in enumerate(earlier):
                v_linear, v_pull, v_doubt = self.weights(q, e)
                total += dot(v_linear, [*theirs, here])
                correction += v_pull[8] * miss
                spread += dot(v_doubt, [*(abs(a - b) for a, b in zip(d, theirs, strict=True)), abs(miss)])
            outside = [excess(it - (total >> 10)) for it in d]
            expected = anchor + (total >> 10) + ((correction + dot(pull[:8], outside)) >> 10)
            expected = expected if f.wraps else clamp(expected, 0, 64 * f.top)
            level = f.planes[q].get((y, x))
            here, error = (0 if level is None else f.circular(64 * level - it, 64 << f.m) for it in (anchor, expected))
            earlier.append((d, here, excess(error)))
        return expected, spread + dot(doubt[:8], map(abs, outside))

    def row(self, p, y, xs):
        f = self.frame
        for x in xs:
            expected, spread = self.model(p, y, x)
            nearest, lean = (expected + 32) >> 6, (expected + 32) % 64 - 32
            side, scale = 1 if lean >= 0 else -1, (min((spread >> 7) + 1, 4096) ** 2).bit_length() - 1
            left = clamp(f.circular(f.planes[p].get((y, x - f.n), nearest) - nearest, 2**f.m) * side, -2, 2)
            context = ((8 * scale + (max(lean, -1 - lean) >> 2)) * 5 + left + 2) * 6
            ranked = [
                (rank, nearest + side * ((rank + 1) // 2 if rank % 2 else -rank // 2)) for rank in range(2 * f.top + 1)
            ]
            ranked = [(rank, it % 2**f.m if f.wraps else it) for rank, it in ranked]
            *asked, (_, last) = [(rank, it) for rank, it in ranked if 0 <= it <= f.top][: f.top + 1]
            found = (it for rank, it in asked if self.answer(p, context + (rank if rank < 6 else 4 + rank % 2)))
            f.planes[p][y, x] = next(found, last)

    def finish(self):
        assert not self.words


def weight_set(index):
    return [table("range-1.bin")[start : start + 9] for start in range(27 * index, 27 * index + 27, 9)]


def decode_levels(data):
    """Nested lists [channel][y][x], with None where nothing has arrived."""
    header, *payloads = records(data)
    return _planes_of_canvas(header, payloads) if header[8] == 6 and header[12] != 3 else _levels(header, payloads)


def _planes_of_canvas(header, payloads):
    (width, height), n = struct.unpack_from("<II", header), header[9]
    h, w = (height + 1) // 2, (width + 1) // 2
    top, left = -(-height // n) * n, -(-w // n) * n
    (canvas,) = _levels(struct.pack("<IIB", max(width, left + w), top + h, 0) + header[9:], payloads)
    return [[row[:width] for row in canvas[:height]], *([row[x : x + w] for row in canvas[top:]] for x in (0, left))]


def to_ycbcr(pixels):
    """From nested lists [y][x][channel]."""
    height, width = len(pixels), len(pixels[0])

    def chroma(weights, i, j):
        four = [pixels[min(y, height - 1)][min(x, width - 1)] for y in (2 * i, 2 * i + 1) for x in (2 * j, 2 * j + 1)]
        return (sum(k * v for pixel in four for k, v in zip(weights, pixel, strict=True)) + 257 * 2**17 - 1) >> 18

    luma = [[(19595 * r + 38470 * g + 7471 * b + 2**15) >> 16 for r, g, b in row] for row in pixels]
    return [luma] + [
        [[chroma(weights, i, j) for j in range((width + 1) // 2)] for i in range((height + 1) // 2)]
        for weights in ((-11059, -21709, 32768), (32768, -27439, -5329))
    ]


def to_rgb(luma, cb, cr):
    def mixed(plane, y, x):
        i, j = clamp(y // 2 + 2 * (y % 2) - 1, 0, len(plane) - 1), clamp(x // 2 + 2 * (x % 2) - 1, 0, len(plane[0]) - 1)
        return 9 * plane[y // 2][x // 2] + 3 * plane[i][x // 2] + 3 * plane[y // 2][j] + plane[i][j] - 2048

    def pixel(y, x):
        b, r = mixed(cb, y, x), mixed(cr, y, x)
        return [
            clamp(luma[y][x] + ((it + 2**19) >> 20), 0, 255) for it in (91881 * r, -22554 * b - 46802 * r, 116130 * b)
        ]

    return [[pixel(y, x) for x in range(len(luma[0]))] for y in range(len(luma))]


def _levels(header, payloads):
    frame = Frame(header)
    if frame.coder == 2:
        read_ans(frame, header, payloads, table_file("ans-1.bin"))
    if frame.coder == 3:
        read_micro(frame, payloads, table_file("micro-1.bin"))
    for t, payload in enumerate(payloads if frame.coder < 2 else ()):
        samples = sorted((p, y, x) for p, y, xs in frame.rows(t) for x in xs)
        if frame.coder == 1 and len(payload) == len(samples):
            for (p, y, x), level in zip(samples, payload, strict=True):
                frame.planes[p][y, x] = level
            continue
        coder = (Range if frame.coder else Golomb)(frame, t, payload)
        for row in frame.rows(t):
            coder.row(*row)
        coder.finish()

    def level(channel, y, x):
        if frame.layout >= 2:
            return frame.planes[2 * (y % 2) + x % 2].get((y // 2, x // 2))
        return frame.planes[[1, 0, 2][channel] if frame.layout else 0].get((y, x))

    if frame.layout == 6:
        planes = zip(frame.planes, frame.sizes, strict=True)
        return [[[plane.get((y, x)) for x in range(w)] for y in range(h)] for plane, (h, w) in planes]
    channels = 3 if frame.layout == 1 else 1
    return [[[level(c, y, x) for x in range(frame.width)] for y in range(frame.height)] for c in range(channels)]
