"""Finding the lowest of many cuts at a point."""

from __future__ import annotations

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.compiled.jit import finite_kernel
from mdsl.kernels.compiled.records import CHUNK, COUNT, GROUP, INTERCEPT, SLOPE, START, USED, Record

_HIGH = 1e300


@finite_kernel
def lowest_cut(t: Record, cuts: Floats, blocks: Ints, block: int, size: int, groups: int) -> int:
    """The cut that is least above the `t.level` of its group at `t.point`, or -1. That height is `t.least`.

    The point has `size` numbers. A feasibility cut has the level 0.
    """
    point, heights, level, scale = t.point, t.heights, t.level, t.scale
    best, least = -1, _HIGH
    level[groups] = 0.0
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
            for axis in range(size):
                row, factor = cuts[SLOPE + axis, first:], point[axis]
                for cut in range(length):
                    heights[cut] += factor * row[cut]
            lowest = least
            for cut in range(length):
                lowest = heights[cut] if heights[cut] < lowest else lowest
            if lowest < least:
                least, place = lowest, length
                for cut in range(length):
                    place = min(place, cut if heights[cut] <= lowest else length)
                best = first + place
    if best >= 0 and not cuts[USED, best]:
        cuts[USED, best] = 1.0
    t.least = least
    return best
