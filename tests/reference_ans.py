"""The `ans` coder for `reference_decoder.py`, from docs/format.md alone."""

import struct
from itertools import accumulate

KINDS = [[0], [0, 1, 2], [0, 3, 4, 5], [0, 6, 7, 8], [0, 6, 7, 8], [0, 3, 4, 5]]
SHAPES = [(39, 3, "b"), (16, 24, "b"), (3, 16, "h"), (16, 16, "b"), (1, 16, "h"), (2, 16, "b"), (1, 2, "h")]
FREQUENCIES = 12 * 36 * sum(rows * struct.calcsize(f"<{columns}{kind}") for rows, columns, kind in SHAPES)


def clamp(value, least, most):
    return max(least, min(value, most))


def network(table, kind, number):
    arrays, start = [], 0
    for rows, columns, entry in SHAPES:
        row = struct.Struct(f"<{columns}{entry}")
        own = start + (kind * 36 + number) * rows * row.size
        arrays.append([row.unpack_from(table, own + index * row.size) for index in range(rows)])
        start += 12 * 36 * rows * row.size
    return arrays


def layer(weights, biases, inputs):
    return [bias + sum(map(int.__mul__, row, inputs)) for row, bias in zip(weights, biases, strict=True)]


class Stripe:
    """`frame` is the stripe as a picture of its own. Its planes get the levels as the model sees them."""

    def __init__(self, frame, table):
        self.frame, self.table, self.states = frame, table, []
        total = sum(height * width for height, width in frame.sizes)
        self.lanes = min(2 ** (max(total // 4096, 1).bit_length() - 1), 32)
        self.pitch = max((frame.sizes[0][1] + 5) // 6, 32) + 2

    def order(self, t):
        r, c = next((r, c) for r in range(3) for c in range(3) if self.frame.subimage(r, c) == t)
        for number, (top, left) in enumerate([(r, c), (r + 3, c + 3), (r, c + 3), (r + 3, c)], 4 * t):
            for p, (height, width) in enumerate(self.frame.sizes):
                yield number, p, [(y, x) for y in range(top, height, 6) for x in range(left, width, 6)]

    def samples(self, t):
        return sum(len(places) for _, _, places in self.order(t))

    def seen(self, level):
        return self.frame.top - level if self.frame.sign < 0 else level

    def read(self, t, part):
        if len(part) == self.samples(t):
            levels = iter(part)
            for _, p, places in self.order(t):
                self.frame.planes[p].update({place: self.seen(next(levels)) for place in places})
            return
        family, part = part[0], part[1:]
        if not self.states:
            self.states, part = list(struct.unpack_from(f"<{self.lanes}I", part)), part[4 * self.lanes :]
        words = list(struct.unpack(f"<{len(part) // 2}H", part))[::-1]
        for number, p, places in self.order(t):
            kind = KINDS[self.frame.layout][p]
            arrays = network(self.table, kind + 9 * (family >= 6 and kind <= 2), number)
            for y, x in places:
                context, candidates = self.model(arrays, p, y, x)
                lane = (y // 6 * self.pitch + x // 6) % self.lanes
                self.frame.planes[p][y, x] = candidates[self.rank(family, context, lane, words)]
        assert not words

    def rank(self, family, context, lane, words):
        f = struct.unpack_from("<17h", self.table, FREQUENCIES + (family * 1408 + context) * 34)
        sums = list(accumulate(f, initial=0))
        slot = self.states[lane] % 2**15
        rank = next(k for k in range(17) if slot < sums[k + 1])
        state = f[rank] * (self.states[lane] >> 15) + slot - sums[rank]
        self.states[lane] = state << 16 | words.pop() if state < 2**16 else state
        return rank

    def model(self, arrays, p, y, x):
        f = self.frame
        taps, weights1, bias1, weights2, (bias2,), weights3, (bias3,) = arrays

        def anchor(q):
            levels = [f.planes[q].get((y + dy, x + dx)) for _, dy, dx in taps[23:25]]
            return next(it for it in [*levels, 2 ** (f.m - 1)] if it is not None)

        anchors, inputs = [anchor(q) for q in range(p + 1)], []
        for q, dy, dx in taps[:23]:
            level = f.planes[q].get((y + dy, x + dx))
            inputs.append(4 if level is None else 4 + clamp(f.circular(level - anchors[q], 2**f.m), -4, 4))
        inputs.append(8 if f.wraps else anchors[p] * (16 >> f.m))
        g = [clamp(it >> 1, 0, 127) for it in layer(weights1, bias1[f.m - 2], inputs)]
        h = [clamp(it >> 5, 0, 127) for it in layer(weights2, bias2, g)]
        o = layer(weights3, bias3, h)
        mean = 32 * anchors[p] + (o[0] >> 6)
        mean = mean if f.wraps else clamp(mean, 0, 32 * f.top - 1)
        centre = (mean + 16) >> 5
        lean = mean - 32 * centre
        side, edge = 1 if lean >= 0 else -1, centre in (0, f.top) and not f.wraps
        scale, tilt = clamp(o[1] >> 8, 0, 31), max(lean, -1 - lean)
        context = (32 * edge + scale) * 16 + tilt
        paired = [f.planes[q].get((y + dy, x + dx)) for q, dy, dx in taps[25:]]
        e = (paired[:3] == paired[7:10]) + 2 * (paired[3:7] == paired[10:])
        if e and paired[0] is not None:
            d = (paired[0] - centre) * side % 2**f.m if f.wraps else (paired[0] - centre) * side
            context = 1024 + ((3 * d + e - 1) * 16 + (scale >> 1)) * 4 + (tilt >> 2) if d in (0, 1) else context
        candidates = [centre, *(centre + way * far for far in range(1, f.top + 1) for way in (side, -side))]
        return context, [it % 2**f.m for it in candidates] if f.wraps else [it for it in candidates if 0 <= it <= f.top]


def read_ans(frame, header, payloads, table):
    """Fill in the planes of `frame`."""
    rows = 12 * (2**20 // (12 * max(frame.width, 256)) + 1)
    tops = range(0, frame.height, rows)
    headers = [header[:4] + struct.pack("<I", min(rows, frame.height - top)) + header[8:] for top in tops]
    stripes = [Stripe(type(frame)(it), table) for it in headers]
    for t, payload in enumerate(payloads):
        for stripe in stripes[:-1]:
            length = stripe.samples(t)
            if length and payload[0] >= 128:
                length, payload = int.from_bytes(payload[:4], "big") - 2**31, payload[4:]
            stripe.read(t, payload[:length])
            payload = payload[length:]
        stripes[-1].read(t, payload)
    for top, stripe in zip(tops, stripes, strict=True):
        down = top // 2 if frame.layout >= 2 else top
        for plane, own in zip(frame.planes, stripe.frame.planes, strict=True):
            plane.update({(y + down, x): stripe.seen(level) for (y, x), level in own.items()})
