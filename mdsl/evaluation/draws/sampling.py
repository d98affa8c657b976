"""Random numbers as a function of position in the tree.

Each number is a SplitMix64 hash (Steele, Lea and Flood, 2014) of the seed, the path to its node, its
name and its index, so the tree does not depend on the order or the size of the blocks in which it
is made, nor on numpy's generators. Normals follow Box and Muller (1958).
Stored seeds rely on every constant here: tests pin the stream.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import GOLDEN, Bits, Floats, Ints, mix

# Box-Muller with the angle from a table. Evenly spaced angles give the exact moments of the normal
# law up to the size of the table, and a lookup is several times quicker than a cosine.
_ANGLE_BITS = 12
_ANGLES = (np.arange(1 << _ANGLE_BITS) + 0.5) * (2 * np.pi / (1 << _ANGLE_BITS))
_COS, _SIN = np.cos(_ANGLES), np.sin(_ANGLES)
_ONE = np.float64(1).view(np.uint64)
_HALF_STEP = 2.0**-53  # between two numbers of `uniforms`
_CHUNK = 16_384  # numbers at a time, so that the steps of the hash stay in the cache


def root_key(seed: int) -> Bits:
    return mix(np.array([seed % 2**64], np.uint64) + GOLDEN)


def branch_key(key: Bits, step: Ints | int) -> Bits:
    """The key of the `step`-th branch under each key."""
    return mix(key + (np.atleast_1d(step).astype(np.uint64) + np.uint64(1)) * GOLDEN)


def named_key(key: Bits, name: str) -> Bits:
    return branch_key(key, 2**32 + zlib.crc32(name.encode()))


def _unit(bits: Bits) -> Floats:
    """Overwrite `bits` with a number in (0, 1] from its top 52 bits."""
    bits >>= np.uint64(12)
    bits |= _ONE
    return np.subtract(2.0, bits.view(np.float64), out=bits.view(np.float64))


def uniforms(keys: Bits, count: int) -> Floats:
    """[count, key] numbers in (0, 1]."""
    return _unit(mix(np.arange(1, count + 1, dtype=np.uint64)[:, None] * GOLDEN + keys))


def normals(keys: Bits, count: int) -> Floats:
    """[count, key] standard normal numbers."""
    pairs = (count + 1) // 2
    found = np.empty((pairs, 2, len(keys)))
    salts = np.arange(1, pairs + 1, dtype=np.uint64)[:, None] * GOLDEN
    step = max(1, _CHUNK // max(1, len(keys)))
    for start in range(0, pairs, step):
        part = slice(start, start + step)
        bits = mix(salts[part] + keys)
        angle = bits.view(np.int64) & ((1 << _ANGLE_BITS) - 1)
        radius = _unit(bits)
        np.log(radius, out=radius)
        radius *= -2.0
        np.sqrt(radius, out=radius)
        np.multiply(radius, _COS.take(angle, mode="clip"), out=found[part, 0])
        np.multiply(radius, _SIN.take(angle, mode="clip"), out=found[part, 1])
    return found.reshape(2 * pairs, len(keys))[:count]


def rescaled(noise: Floats, location: Floats, scale: Floats | None = None) -> Floats:
    """`location + scale * noise`, in place."""
    if scale is not None and (scale != 1).any():
        noise *= scale
    if location.any():
        noise += location
    return noise


def shuffled(keys: Bits, place: Ints, size: int) -> Ints:
    """Where each place goes in its key's shuffle: swap-or-not (Hoang, Morris and Rogaway, 2012)."""
    for step in range(2 * size.bit_length() + 4):
        own = branch_key(keys, step)
        partner = ((own % np.uint64(size)).astype(np.int64) - place) % size
        swaps = branch_key(own, np.maximum(place, partner)) >> np.uint64(63)
        place = np.where(swaps, partner, place)
    return (place + (keys % np.uint64(size)).astype(np.int64)) % size  # which makes each place equally likely


class Strata(NamedTuple):
    """Of a Latin hypercube (McKay, Beckman and Conover, 1979)."""

    keys: Bits  # [key or 1] equal for the samples of one hypercube
    sample: Ints  # [key]
    size: int


@dataclass(frozen=True)
class Luck:
    """The random numbers [entry, key] of one draw."""

    keys: Bits
    count: int  # of entries
    entry: Ints | None = None  # [entry, key or 1] their numbers, if they are only some of the draw's
    strata: Strata | None = None

    def _plain(self, source: Callable[[Bits, int], Floats], together: int) -> Floats:
        """So many entries share a random number."""
        if self.entry is None:
            return source(self.keys, self.count)
        shifted = self.keys + (self.entry // together).astype(np.uint64) * GOLDEN
        rank = np.broadcast_to(self.entry % together, shifted.shape).reshape(1, -1)
        return np.take_along_axis(source(shifted.ravel(), together), rank, 0).reshape(shifted.shape)

    def uniforms(self) -> Floats:
        return self.quantiles() if self.strata else self._plain(uniforms, 1)

    def quantiles(self) -> Floats:
        """Strictly between 0 and 1."""
        found = self._plain(uniforms, 1) - _HALF_STEP
        if self.strata is None:
            return found
        keys, sample, size = self.strata
        keys = branch_key(keys, np.arange(self.count)[:, None] if self.entry is None else self.entry)
        is_shared = keys.shape[1] == 1 and size < len(sample)
        stratum = (
            shuffled(keys, np.arange(size), size)[:, sample] if is_shared else shuffled(keys, sample, size)
        )
        return np.minimum((stratum + found) / size, 1 - _HALF_STEP)

    def normals(self) -> Floats:
        if self.strata is None:
            return self._plain(normals, 2)
        from scipy.special import ndtri

        return np.asarray(ndtri(self.quantiles()))


def _triangular(luck: Luck, low: Floats, mode: Floats, high: Floats) -> Floats:
    share, width = luck.quantiles(), high - low
    rising = low + np.sqrt(share * width * (mode - low))
    falling = high - np.sqrt((1 - share) * width * (high - mode))
    return np.where(share * width < mode - low, rising, falling)


def _gamma(luck: Luck, shape: Floats, scale: Floats) -> Floats:
    from scipy.special import gammaincinv

    return np.asarray(scale * gammaincinv(shape, luck.quantiles()))


def _beta(luck: Luck, a: Floats, b: Floats) -> Floats:
    from scipy.special import betaincinv

    return np.asarray(betaincinv(a, b, luck.quantiles()))


# From random numbers and a law's parameters [entry, key] to its samples [entry, key].
SAMPLERS: dict[str, Callable[..., Floats]] = {
    "uniform": lambda luck, low, width: rescaled(luck.uniforms(), low, width),
    "normal": lambda luck, mean, deviation: rescaled(luck.normals(), mean, deviation),
    "lognormal": lambda luck, mu, sigma: np.exp(rescaled(luck.normals(), mu, sigma)),
    "triangular": _triangular,
    "exponential": lambda luck, mean: -mean * np.log1p(-luck.quantiles()),
    "gamma": _gamma,
    "beta": _beta,
}


def square_roots(covariances: Floats) -> Floats:
    """Lower triangular L with L L' = each of `covariances` [matrix, row, column]; NaN where there is none.

    This is Cholesky's method, extended to singular matrices such as those of perfect correlation.
    """
    size = covariances.shape[1]
    spread = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))
    scale = spread[:, :, None] * spread[:, None, :]
    factors = np.zeros_like(covariances)
    for k in range(size):
        column = covariances[:, k:, k] - (factors[:, k:, :k] * factors[:, k : k + 1, :k]).sum(axis=2)
        pivot = column[:, :1]
        usable = pivot > 1e-12 * scale[:, k, k : k + 1]
        factors[:, k:, k] = np.where(usable, column / np.sqrt(np.where(usable, pivot, 1.0)), 0.0)
    error = np.abs(factors @ factors.transpose(0, 2, 1) - covariances)
    return np.where((error <= 1e-6 * scale).all(axis=(1, 2))[:, None, None], factors, np.nan)
