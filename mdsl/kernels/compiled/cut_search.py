"""Finding the lowest of many cuts at a point."""

from __future__ import annotations

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.compiled.jit import finite_kernel
from mdsl.kernels.compiled.records import CHUNK, COUNT, GROUP, INTERCEPT, SLOPE, START, USED, Record

_HIGH, _NO_SIGN, _PLACE = 1e300, 2**63 - 1, 2 ** CHUNK.bit_length() - 1


@finite_kernel
def lowest_cut(t: Record, cuts: Floats, blocks: Ints, block: int, size: int, groups: int) -> int:
    """The cut that is least above the `t.level` of its group at `t.point`, or -1. That height is `t.least`.

    The point has `size` numbers. A feasibility cut has the level 0.
    """
    point, heights, level, scale = t.point, t.heights, t.level, t.scale
    best, least = -1, _HIGH
    level[groups] = point[size] = point[size + 1] = point[size + 2] = 0.0
    for own in range(2 if t.lane else 1):
        start, count = blocks[own * t.lane, block, START], blocks[own * t.lane, block, COUNT]
        t.work += count * (size + 3) // 6
        for first in range(start, start + count, CHUNK):
            length, group = min(CHUNK, start + count - first), cuts[GROUP, first:]
            row, theta = cuts[INTERCEPT, first:], level[0]
            for cut in range(length):
                heights[cut] = scale * row[cut] - theta * (1 + group[cut])
            for cut in range(length if groups > 1 else 0):
                heights[cut] = scale * row[cut] - level[groups if group[cut] < 0 else int(group[cut])]
            for axis in range(0, size, 4):  # four at a time, to pass over the heights less often
                last = size - 1
                a, b = cuts[SLOPE + axis, first:], cuts[SLOPE + min(axis + 1, last), first:]
                c, d = cuts[SLOPE + min(axis + 2, last), first:], cuts[SLOPE + min(axis + 3, last), first:]
                p, q, r, s = point[axis], point[axis + 1], point[axis + 2], point[axis + 3]
                for cut in range(length):
                    heights[cut] += p * a[cut] + q * b[cut] + r * c[cut] + s * d[cut]
            # As integers with the place in their last bits, the least is found by vector instructions.
            key = _NO_SIGN
            for cut in range(length):
                bits = np.float64(heights[cut]).view(np.int64)
                key = min(key, (bits ^ (bits >> 63 & _NO_SIGN)) & ~_PLACE | cut)
            if heights[key & _PLACE] < least:
                best, least = first + (key & _PLACE), heights[key & _PLACE]
    if best >= 0 and not cuts[USED, best]:
        cuts[USED, best] = 1.0
    t.least = least
    return best
