"""The reference decoder's `micro` coder, from the text of docs/format.md."""

import struct


def model_for(m, data):
    entries = list(struct.unpack(f"<{len(data) // 2}h", data))
    for each in range(2, m + 1):
        parts = []
        for size in (9, 9 * 5 * 3, 256, 9 * 128, 48 * 2 ** (each + 1)):
            parts.append(entries[:size])
            del entries[:size]
    return parts


def width(span):
    return (4096 + span % 4096) << (span >> 12)


def span_for(size):
    exponent = size.bit_length() - 13
    return 4096 * exponent + (size << 12 >> (exponent + 12)) - 4096


class Code:
    def __init__(self, payload):
        assert not payload.endswith(b"\0")
        self.payload, self.words, self.span = payload, 0, 19 * 4096 - 1
        self.value = self.word() << 16 | self.word()

    def word(self):
        self.words += 1
        return int.from_bytes(self.payload[2 * self.words - 2 : 2 * self.words].ljust(2, b"\0"))

    def rank(self, c):
        rank = next(k for k in range(len(c)) if self.value >> 1 < width(self.span - c[k]))
        if rank == 0:
            self.span -= c[0]
        else:
            below = width(self.span - c[rank - 1])
            self.value -= 2 * below
            self.span = span_for(width(self.span - c[rank]) - below)
        if self.span < 3 * 4096:
            self.span += 16 * 4096
            self.value = self.value << 16 | self.word()
        return rank

    def finish(self):
        assert self.value < 2**16
        assert len(self.payload) <= 2 * (self.words - 1)


def rows(frame, t):
    """(plane, y) in the order of coding."""
    places = [(p, y) for p, (height, _) in enumerate(frame.sizes) for y in range(t // 3, height, 3)]
    halved = frame.layout == 6
    return sorted(places, key=lambda it: (2 * (it[1] // 3) + (t >= 3) if halved and it[0] else it[1] // 3, it[0]))


def tap(frame, p, y, x, dy, dx):
    (height, columns), plane, middle = frame.sizes[p], frame.planes[p], 2 ** (frame.m - 1)
    v, h = y + dy - 3 * (y + dy >= height), x + dx - 3 * (x + dx >= columns)
    if h < 0:
        v, h = (y - 1) // 3 * 3, 0
    return middle if v < 0 else plane[v, h]


def read_micro(frame, payloads, data):
    bias, taps, grade, classes, costs = model_for(frame.m, data)
    u, ranks, heat = 128 >> frame.m, 2 ** (frame.m + 1), {}

    def cell(p, i, j, subimages):
        return sum(heat.get((p, i, j, it), 0) for it in subimages)

    for t, payload in enumerate(payloads):
        code = Code(payload)
        for p, y in rows(frame, t):
            for x in (it for it in range(frame.sizes[p][1]) if frame.subimage(y, it) == t):
                i, j, own = y // 3, x // 3, [taps[at : at + 3] for at in range(15 * t, 15 * t + 15, 3)]
                m = bias[t] + sum(weight * tap(frame, p, y, x, dy, dx) for dy, dx, weight in own if weight)
                other = (i - 1, range(t + 1)) if t < 3 else (i + 1, range(3))
                activity = cell(p, i, j - 1, [t])
                activity += sum(cell(p, i, k, range(t)) + cell(p, other[0], k, other[1]) for k in (j - 1, j, j + 1))
                f = -m % u
                tilt = (f ^ f >> 1) % (u // 2) >> (frame.m == 2)
                number = classes[128 * t + 8 * grade[activity] + tilt]
                rank = code.rank(costs[number * ranks : (number + 1) * ranks])
                nearest, side = (m + u // 2 - 1) // u, -1 if f < u // 2 else 1
                level = (nearest + side * ((rank + 1) // 2 if rank % 2 else -(rank // 2))) % ranks
                assert level <= frame.top
                frame.planes[p][y, x], heat[p, i, j, t] = level, min(rank, 7)
        code.finish()
