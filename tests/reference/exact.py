"""``format-exact.md``."""

from collections import defaultdict
from functools import cache
from types import SimpleNamespace

import numpy as np

K = 0x2F0B4C47, 0x3779B1A5, 0x1B873593, 0x2C1B3C6D, 0x297A2D39, 0x3C6EF373, 0x165667B1
NAMES = [
    *("STEP", "NUMBER_LENGTH", "NUMBER_BIT", "COVERED", "MODE", "COPY_ABOVE", "COPY_MATCH", "FLAT"),
    *("COMPLETION", "COMPLETION_SLOT"),
    *("VOTES", "SHAPE", "WIDE_SHAPE", "MATCHES", "COUNTS", "SLOPE", "COLOUR", "RANK"),
    *("LINEAR", "CORNER", "TRENDS", "EDGE", "REFUSED", "VALUE", "SHADES", "FOLLOWER"),
    *("NEARBY", "FOLLOWS", "STRAIGHT", "BENDS"),
]  # fmt: skip
ODDS = [1 << 40]
while len(ODDS) <= 2815:
    ODDS.append(ODDS[-1] - (ODDS[-1] >> 8))
length = int.bit_length


def clamp(value, low, high):
    return min(max(value, low), high)


def i32(value):
    return (value + 2**31) % 2**32 - 2**31


def context(name, a=0, b=0, c=0, d=0):
    return (NAMES.index(name) * K[0] + a * K[1] + b * K[2] + c * K[3] + d * K[4]) % 2**32


def fold(hashed, *facts):
    for fact in facts:
        hashed = (hashed + fact + 1) * K[0] % 2**32
    return hashed


def key_of(samples):
    key = 0
    for sample in samples:
        key = (key + sample) * K[1] % 2**31
    return key


@cache
def compass(names, stride):
    return [name.count("E") - name.count("W") - stride * name.count("N") for name in names.split()]


def first_weights(plane):
    current = [0, -6, -3, 6, -1, -1, -1, 3] if plane else [1, -9, -3, 5, -2, -1, -3, 3]
    rest = {0: [0] * 16, 2: [0, 2, 1, -1, 0, 0, 1, 6, 0, 3, 3, -4, 0, 0, 0, 22]}
    return [weight << 17 for weight in current + rest.get(plane, [0, 5, 4, -5, 1, 1, 1, 26] + [0] * 8)]


class Table:
    def __init__(self, bits, **first):
        self.bits, self.first, self.entries = bits, first, defaultdict(lambda: SimpleNamespace(check=None))

    def claim(self, hashed):
        entry = self.entries[hashed >> 32 - self.bits]
        if entry.check != hashed % 2**15:
            vars(entry).update(self.first, check=hashed % 2**15)
        return entry


class Bits:
    def __init__(self, data, size):
        self.data, self.shifts, self.range = data + bytes(4), 0, 2**32 - 1
        self.low = int.from_bytes(self.data[:4], "big")
        self.counters = Table(clamp(size - 2, 11, 15), probability=2**23, count=0)
        self.beliefs = defaultdict(lambda: (0, 0))
        self.size = 2 ** max(clamp(size + 3, 12, 17), min(size - 4, 19))

    def shifted(self, value):
        while self.range < 2**24:
            self.low = self.low % 2**24 * 256 + self.data[self.shifts + 4]
            self.range, self.shifts = self.range * 256, self.shifts + 1
        return value

    def bit(self, p):
        split = self.range * p >> 16
        one = self.low < split
        self.low, self.range = (self.low, split) if one else (self.low - split, self.range - split)
        return self.shifted(int(one))

    def uniform(self, width):
        self.range >>= width
        value = min(self.low // self.range, 2**width - 1)
        self.low -= value * self.range
        return self.shifted(value)

    def under(self, counter):
        bit = self.bit(counter.probability >> 8 | 1)
        counter.probability += (bit * (2**24 - 1) - counter.probability) * (
            131072 // (2 * counter.count + 3)
        ) >> 16
        counter.count = min(counter.count + 1, 511)
        return bit

    def counted(self, hashed):
        return self.under(self.counters.claim(hashed))

    def index(self, hashed):
        g = i32(hashed)
        return (i32((g ^ g >> 15) * K[0]) >> 13) % self.size

    def mixed(self, indices, first_variance):
        found = [self.beliefs[index] for index in indices]
        x = clamp(sum(mean for mean, _ in found) >> 3, -2815, 2815)
        p = 2**56 // (2**40 + ODDS[abs(x)])
        p = p if x >= 0 else 65536 - p
        bit = self.bit(p)
        error = 65536 * bit - p
        if abs(error) >= 512:
            variances = [max(first_variance - fall, 200) for _, fall in found]
            curvature = (p * (65536 - p) >> 16) + (abs(error) >> 5)
            gain = 2**31 // (65536 + (curvature * sum(variances) >> 14))
            for index, (mean, fall), variance in zip(indices, found, variances, strict=True):
                mean = clamp(mean + (variance * (error * gain >> 15) + 2**18 >> 19), -32767, 32767)
                self.beliefs[index] = mean, fall + ((variance**2 >> 14) * (curvature * gain >> 16) >> 16)
        return bit

    def number(self, field):
        size = 0
        while size < 16 and self.counted(context("NUMBER_LENGTH", field, size)):
            size += 1
        value = min(size, 1)
        for _ in range(size - 1):
            value = 2 * value + self.counted(context("NUMBER_BIT", field, size, value))
        return value


class Canvas:
    def __init__(self, bits, height, width, planes, top):
        self.bits, self.planes, self.top, self.stride = bits, planes, top, -(-width // 8) * 8 + 4
        size, area = length(height * width), (height + 2) * self.stride
        self.samples, self.keys = [[0] * area for _ in range(planes)], [0] * area
        self.slots = Table(max(clamp(size, 10, 15), min(size - 5, 20)), latest=0, former=0, count=0)
        self.match, self.matches = (self.stride, 0), [(self.stride, 0)] * self.stride
        self.misses, self.errors, self.repeats = [0] * self.stride, defaultdict(int), defaultdict(int)
        self.weights = {rate: [first_weights(plane) for plane in range(planes)] for rate in (49152, 524288)}
        self.buckets = defaultdict(lambda: SimpleNamespace(probability=2**23, count=4))
        self.sizes, self.refused, self.completions = [0] * planes, 0, 0

    def copy(self, origin, *places):
        for values in (*self.samples, self.keys):
            for place in places:
                values[place] = values[origin]

    def near(self, values, p, names):
        return [values[p + step] for step in compass(names, self.stride)]

    def scan(self, modes, height, width):
        stride, latest = self.stride, 0
        for y in range(height):
            for cell in range(-(-width // 8)):
                row, c, n = y // 8, 8 * cell + 2, min(8, width - 8 * cell)
                if not modes[row, cell]:
                    continue
                p, is_open = (y + 2) * stride + c, y % 8 == 0 and not modes[row - 1, cell]
                if not modes[row, cell - 1]:
                    self.copy(latest if is_open else p - stride, p - 2, p - 1)
                if is_open:
                    span = range(0 if modes[row - 1, cell - 1] else -2, 8 if modes[row - 1, cell + 1] else 10)
                    self.copy(p - 1, *(p - up * stride + x for up in (1, 2) for x in span))
                    self.repeats[cell] = 31
                if modes[row, cell] == 2:
                    for x in range(n):
                        self.photographic(p + x, c + x)
                elif not self.copied(p, c, n, cell):
                    for x in range(n):
                        self.graphic(p + x, c + x, n - x)
                same = self.keys[p : p + n] == self.keys[p - stride : p - stride + n]
                self.repeats[cell], latest = min(self.repeats[cell] + 1, 31) * same, p + n - 1
                if not modes[row, cell + 1]:
                    self.copy(latest, *range(p + n, p + 10))

    def predict(self, p, plane, rate):
        """The prediction, the texture, and a function that stores the sample and learns from it."""
        taps, weights, base = [], self.weights[rate][plane], sum(self.near(self.samples[plane], p, "W N"))
        for back in range(min(plane + 1, 3)):
            values = self.samples[plane - back]
            around = self.near(values, p, "NWW NW N NE NN NNE WW " + ("here" if back else "W"))
            own_base = sum(self.near(values, p, "W N"))
            taps += [2 * value - own_base for value in around]
        total = i32(sum(tap * (weight >> 10) for tap, weight in zip(taps, weights, strict=False)))
        prediction, texture = clamp(base * 4096 + total >> 9, 0, 16 * self.top), sum(map(abs, taps))

        def learn(sample):
            self.samples[plane][p] = sample
            step = clamp(16 * sample - prediction, -1, 1) * (rate >> length(texture + 16))
            weights[: len(taps)] = [
                i32(weight + tap * step) for tap, weight in zip(taps, weights, strict=False)
            ]

        return prediction, texture, learn

    def photographic(self, p, c):
        rank, top = 0, self.top
        for plane in range(self.planes):
            prediction, _, learn = self.predict(p, plane, 49152)
            e = {k: self.errors[plane, c + k] for k in range(-2, 3)}
            near = (self.sizes[plane] + 2 * e[0] + e[-1] + e[1] + (e[-2] + e[2] >> 1) + 8 * rank >> 2) + 4
            octave = length(near) - 3
            activity = min(4 * octave + (near >> octave) - 4, 71)
            width, first, bucket = max(min(activity - 11 >> 2, length(top) - 1), 0), 0, 0
            while first + 2**width <= top and self.bits.under(self.buckets[min(plane, 3), activity, bucket]):
                first, bucket = first + 2**width, bucket + 1
                width += bucket >= 8
            rank, rounded = min(first + self.bits.uniform(width), top), prediction + 8 >> 4
            side = 1 if prediction >= 16 * rounded else -1
            sample = (rounded + side * (rank + 1 >> 1) * (1 if rank % 2 else -1)) % (top + 1)
            learn(sample)
            self.sizes[plane] = abs(16 * sample - prediction)
            self.errors[plane, c] = e[0] + self.sizes[plane] >> 1
        self.keys[p] = key_of(values[p] for values in self.samples)

    def copied(self, p, c, n, cell):
        keys, stride, repeats = self.keys, self.stride, self.repeats
        d, run = max(self.match, self.matches[c + n // 2], key=lambda match: match[1])
        d, run = (stride, 0) if d < 8 else (d, run)
        above = keys[p - stride : p - stride + n]
        dissents = run > 0 and keys[p - d : p - d + n] != above
        if repeats[cell] and keys[p - 1] == keys[p - stride - 1] and not (dissents and run >= 8):
            sides = (min(repeats[cell + k], 2) for k in (-1, 1))
            says = (length(run) + 1 >> 1) * (-1) ** dissents
            hashed = fold(
                context("COPY_ABOVE", length(repeats[cell]), *sides, says), above == [keys[p - 1]] * n
            )
            offer = stride
        elif run >= 100:
            shared = all(match[0] == d for match in self.matches[c : c + n])
            offer, hashed = d, context("COPY_MATCH", length(run), shared, self.match[0] == d, dissents)
        else:
            offer = 0
        if not (offer and self.bits.counted(hashed)):
            self.refused = offer
            return False
        for values in (*self.samples, keys):
            values[p : p + 8] = values[p - offer : p - offer + 8]
        self.match = d, (min(run + 2, 255) if d == offer else 0) if dissents else run
        self.misses[c : c + 8] = [0] * 8
        if dissents or d == offer:
            self.matches[c : c + 8] = [self.match] * 8
        return True

    def graphic(self, p, c, left):
        keys, tried, slots = self.keys, [], []
        upper = max(self.matches[c : c + 2], key=lambda match: match[1])
        best, other = (upper, self.match) if upper[1] > self.match[1] else (self.match, upper)
        miss = self.candidates(p, c, left, best, other, tried, slots)

        key, (d, run) = keys[p], self.match
        run = run if keys[p - d] == key else -1
        if keys[p - upper[0]] == key and upper[1] > run:
            d, run = upper
        for slot, worth in zip(slots, (7, 0, 0, 0), strict=False):
            if slot.latest and keys[slot.latest] == key:
                slot.count = min(slot.count + 1, 15)
                if slot.latest != p and run < worth:
                    d, run = p - slot.latest, worth
            else:
                slot.count, slot.former = 1, slot.latest
            slot.latest = p
        match = (best[0], 0) if run < 0 else (d, min(run + (self.near(keys, p, "W N") != [key, key]), 255))
        self.match, self.matches[c], self.misses[c] = match, match, miss
        if keys[p - self.refused] != key:
            self.refused = 0

    def candidates(self, p, c, left, best, other, tried, slots):
        keys, stride, bits = self.keys, self.stride, self.bits

        def pattern(key, *rows):
            return sum(
                (keys[first + i] == key) << 8 * row + i
                for row, (first, span) in enumerate(rows)
                for i in span
            )

        def shape(key):
            return pattern(key, (p - 2, range(2)), (p - stride - 2, range(5)), (p - 2 * stride - 2, range(5)))

        def pending(key):
            return left * (self.refused > 0 and keys[p - self.refused] == key)

        def alike(match):
            here, there = (self.near(keys, q, "W NW N NE") for q in (p, p - match[0]))
            return sum((here[i] == there[i]) << i for i in range(4))

        west, best_key, other_key = keys[p - 1], keys[p - best[0]], keys[p - other[0]]
        if self.near(keys, p, "NW N NE") == [west] * 3 and (best_key == west or best[1] == 0):
            if bits.counted(
                context("FLAT", shape(west), pending(west), length(best[1]) >> 1, other_key == west)
            ):
                self.copy(p - 1, p)
                return 0
            tried.append(west)
        around = self.near(keys, p, "W N NW NE WW NN NWW NEE NNWW NNW NNE NNEE")
        slots += [self.slots.claim(fold(0, *around[:size])) for size in (12, 6, 3, 2)]
        places = [p - best[0], p - other[0] if other[1] else 0, *(slot.latest for slot in slots)]
        places += [*(slot.former for slot in slots), p - 1, p - stride, p - stride + 1]
        present = sum((q > 0) << i for i, q in enumerate(places))
        w, n, nw = self.near(self.samples[0], p, "W N NW")
        for number, origin in enumerate(places):
            key, later = keys[origin], min(len(tried), 1)
            if not origin or key in tried or len(tried) == 5:
                continue
            votes = present & sum((keys[q] == key) << i for i, q in enumerate(places))
            rim = (
                (p - 4, range(2)),
                (max(p - 3 * stride - 3, 0), range(7)),
                (max(p - 4 * stride - 2, 0), (1, 2, 3)),
            )
            best_says = (1 + length(best[1])) * (-1) ** (best_key != key)
            other_says = (1 + alike(other)) * (-1) ** (other_key != key)
            off = self.samples[0][origin] - clamp(w + n - nw, 0, self.top)
            its_shape = shape(key)
            contexts = (
                context("VOTES", votes & 0x3FD, present & 0x3FC, later),
                context("SHAPE", its_shape, later),
                context("WIDE_SHAPE", its_shape, pattern(key, *rim)),
                context("MATCHES", best_says, alike(best), other_says, later),
                context("COUNTS", length(slots[0].count), length(slots[2].count), votes & 0x3C, later),
                context("SLOPE", length(off), length(n - nw) >> 1, length(w - nw) >> 1, later),
                context("COLOUR", key, its_shape & 0xE02, later),
                context("RANK", number, len(tried), sum(self.misses[c - 1 : c + 2]), pending(key)),
            )
            if bits.mixed([bits.index(hashed) for hashed in contexts], 14336):
                self.copy(origin, p)
                return later
            tried.append(key)
        for plane in range(self.planes):
            if plane in (1, 2) and self.completed(p, plane, tried):
                return 2
            self.novel(p, plane, places[0], places[5])
        keys[p] = key_of(values[p] for values in self.samples)
        return 2

    def completed(self, p, plane, tried):
        first, outcome = self.samples[0], 0
        slot = self.slots.claim(
            context("COMPLETION_SLOT", plane, key_of(values[p] for values in self.samples[:plane]))
        )
        for age, q in enumerate((slot.latest, slot.former)):
            if q and self.keys[q] not in tried:
                stray = 0
                for values in self.samples[1:]:
                    hue = values[q] - first[p]
                    w, n = (values[b] - first[b] for b in (p - 1, p - self.stride))
                    stray += abs(hue - w) + abs(hue - n) - abs(w - n)
                hashed = context("COMPLETION", age, min(length(stray), 6), self.completions, slot.count)
                if self.bits.counted(fold(hashed, plane)):
                    self.copy(q, p)
                    outcome = 1 + age
                    break
        slot.count, slot.former = (min(slot.count + 1, 2), slot.former) if outcome == 1 else (0, slot.latest)
        slot.latest, self.completions = p, 3 * (self.completions % 3) + outcome
        return outcome

    def novel(self, p, plane, match, likely):
        values, top, role = self.samples[plane], self.top, min(plane, 2)
        prediction, texture, learn = self.predict(p, plane, 524288)
        rounded, last, blend = prediction + 8 >> 4, 0, None
        w, n, nw, ne, ww, nn = around = self.near(values, p, "W N NW NE WW NN")
        if plane == 0:
            edge_class = abs(n - nw) + abs(ne - n) > abs(w - nw) + abs(n - nn)
            names = (
                ("NWW NW N NE", "NNWW NNW NN NNE NNEE W WW")
                if edge_class
                else ("W NW NNW", "WW NWW NNWW N NN")
            )
            edge = 2 * sum(self.near(values, p, names[0])) - sum(self.near(values, p, names[1]))
            trend, other, spread = 2 * n - nn, 2 * w - ww, length(texture)
            shades = context("SHADES", *(value >> max(length(top) - 3, 0) for value in around[:4]))
            follower = n if abs(w - nw) < abs(n - nw) else w
        else:
            earlier = self.samples[plane - 1]
            last, before = earlier[p], self.near(earlier, p, "W N NW NE WW NN")
            a0, b0 = min(before), max(before)
            a, b = around[before.index(a0)], around[before.index(b0)]
            rise = (2 * (last - a0) * (b - a) + b0 - a0) // (2 * (b0 - a0)) if b0 > a0 else last - a0
            trend = follower = blend = clamp(a + rise, 0, top)
            edge_class = length(abs(w - values[match - 1]) + abs(n - values[match - self.stride]))
            w, n, nw, ne = (around[i] + last - before[i] for i in range(4))
            edge, other = values[match] + last - earlier[match], last
            spread = length(abs(w - n) + abs(n - ne) + abs(rounded - blend))
            shades = context("SHADES", last, self.samples[plane - 2][p] if plane > 1 else 0, plane, -1)
        none, likely = (0, 0), values[likely] if likely else -(2**20)
        rows = (
            (context("LINEAR", role, spread), (rounded, 6), none, none),
            (context("CORNER", role), (w + n - nw, 3), (w, 3), (n, 3)),
            (context("TRENDS", role), (trend, 4), (other, 3), (ne, 2)),
            (context("EDGE", role, edge_class), (edge, 4), none, none),
            (context("REFUSED", role), (rounded, 3), (trend, 3), (likely, 3)),
            (context("VALUE", plane, last), none, none, none),
            (shades, none, none, none),
            (context("FOLLOWER", plane, follower), none, none, none),
        )
        learn(self.search(rows, blend))

    def search(self, rows, blend):
        low, high = 0, self.top
        while low < high:
            t, stage = low + high + 1 >> 1, 0
            if blend is not None:
                up, down = min(t, low + max(low - blend, 1)), max(t, high + 1 - max(blend - 1 - high, 1))
                t = up if low >= blend else down if high < blend else blend
                stage = (1 + length(t - blend)) * (1 if t > blend else -1)
            shift = length(min(high - t, t - 1 - low))
            even, group, indices = high - low < 2 ** (shift + 1), shift // 4 * 4, []
            for number, (hashed, *guesses) in enumerate(rows):
                for rank, (guess, reach) in enumerate(guesses):
                    guess = clamp(guess, 0, self.top) if rank < 2 else guess
                    hashed += K[3 + rank] * clamp(2 * (guess - t) + 1 >> shift, -reach, reach - 1)
                if number < 5:
                    indices.append(self.bits.index(hashed + K[6] * context("STEP", stage, even, shift)))
                else:
                    line = context("STEP", t >> group + 4, group, even and blend is not None, stage > 0)
                    indices.append(self.bits.index(hashed + K[6] * line) ^ (t >> group) % 16)
            low, high = (t, high) if self.bits.mixed(indices, 6656) else (low, t - 1)
        return low


def decode(data, shape):
    """The pixels, and the modes of the cells."""
    channels, height, width = shape
    bits, modes, pixels = Bits(data, length(height * width)), defaultdict(int), np.zeros(shape, np.int64)
    cells = np.zeros((-(-height // 8), -(-width // 8)), int)
    coverage = bits.number(0)
    if coverage != 2:
        kinds = [bits.number(1) for _ in range(channels)]
        constants = [bits.number(2) for _ in range(kinds.count(1))]
        if 0 in kinds:
            step, has_table, top = (bits.number(3) for _ in range(3))
            table = np.cumsum([bits.number(4) + 1 if has_table else 1 for _ in range(top + 1)]) - 1
        for y, x in np.ndindex(cells.shape):
            around = modes[y, x - 1], modes[y - 1, x], modes[y - 1, x - 1], modes[y - 1, x + 1]
            if coverage == 0 or bits.counted(context("COVERED", *around)):
                cells[y, x] = modes[y, x] = 1 + bits.counted(context("MODE", *around))
        if 0 in kinds:
            canvas = Canvas(bits, height, width, kinds.count(0), top)
            canvas.scan(modes, height, width)
            samples = np.reshape(canvas.samples, (-1, height + 2, canvas.stride))[:, 2:, 2 : width + 2]
            planes = table[samples] * (step + 1)
        for number, kind in enumerate(kinds):
            channel = 1 - number if channels >= 3 and number < 2 else number
            pixels[channel] = (
                constants.pop(0) if kind == 1 else planes[kind - 2 if kind else kinds[:number].count(0)]
            )
    assert bits.shifts + 2 == len(data) and bits.low < 2**16
    return pixels * (cells > 0).repeat(8, 0).repeat(8, 1)[:height, :width], cells
