"""Statistics to z scores, by the Beta law of a share of variance.

The law only puts voxels on a common scale; p values come from the shuffles. Tables are indexed
by the leading bits of the odds x/(1 − x), which resolves both tails, and are built in log
space, so no statistic is too large to convert.
"""

import functools

import numpy as np
from scipy import special

from voxstat.arrays import Array
from voxstat.compiled import kernel
from voxstat.manifolds.elementary import float32_bits

_FRACTION_BITS = 17  # of a float32's 23, leaving 64 table entries for each doubling
_LOWEST, _HIGHEST = np.float32(2.0**-40), np.float32(2.0**23)
_FIRST = int(_LOWEST.view(np.int32)) >> _FRACTION_BITS
_LAST = (int(_HIGHEST.view(np.int32)) >> _FRACTION_BITS) + 1


def tabulate_laws(top: Array, a: Array, b: Array) -> dict[str, Array]:
    """Say that statistic/top follows Beta(a, b) at each voxel."""
    laws, index = np.unique(np.column_stack([top, a, b]), axis=0, return_inverse=True)
    return {"laws": laws, "law": index.ravel().astype(np.int32)}


def to_z(statistics: Array, laws: Array, law: Array, signed: bool, out: Array, start: int) -> None:
    """Write the z scores of (B, v) statistics to out[:, start : start + v].

    A signed statistic is a share of variance that carries the sign of its slope.
    """
    tops, tables = _tables(laws.astype(float).tobytes(), signed)
    _interpolate(statistics, tops.take(law), np.array(law), tables, signed, out, start)


@functools.lru_cache(maxsize=8)
def _tables(laws: bytes, signed: bool) -> tuple[Array, Array]:
    """Most tiles have the same laws as the one before."""
    rows = np.frombuffer(laws).reshape(-1, 3)
    tables = [_table(a, b, signed) for _, a, b in rows.tolist()]
    return rows[:, 0].astype(np.float32), np.stack(tables)


@functools.lru_cache(maxsize=4096)
def _table(a: float, b: float, signed: bool) -> Array:
    odds = (np.arange(_FIRST, _LAST + 1, dtype=np.int32) << _FRACTION_BITS).view(np.float32)
    x, rest = odds / (1.0 + odds.astype(float)), 1 / (1.0 + odds.astype(float))
    upper = _log_beta_cdf(b, a, rest)
    if signed:
        return (-special.ndtri_exp(upper - np.log(2))).astype(np.float32)
    lower = _log_beta_cdf(a, b, x)
    z = np.where(upper < lower, -special.ndtri_exp(upper), special.ndtri_exp(lower))
    return z.astype(np.float32)


def _log_beta_cdf(a: float, b: float, x: Array) -> Array:
    direct = special.betainc(a, b, x)
    result = np.log(np.maximum(direct, 1e-280))
    far = x[direct < 1e-280]
    # I(x; a, b) = x^a (1 − x)^b / (a·B(a, b)) · Σ (a + b)_k / (a + 1)_k · x^k
    term, total, k = np.ones_like(far), np.ones_like(far), 0
    while np.any(term > 1e-10 * total):
        term = term * far * (a + b + k) / (a + 1 + k)
        total, k = total + term, k + 1
    lead = a * np.log(far) + b * np.log1p(-far) - np.log(a) - special.betaln(a, b)
    result[direct < 1e-280] = lead + np.log(total)
    return result


@kernel
def _interpolate(
    statistics: Array, tops: Array, law: Array, tables: Array, signed: bool, out: Array, start: int
) -> None:
    count, width, flat = statistics.shape[1], tables.shape[1], tables.ravel()
    cells, fractions = np.empty(count, np.uint32), np.empty(count, np.float32)
    for row in range(len(statistics)):
        target = out[row, start : start + count]
        for v in range(count):
            x = abs(statistics[row, v]) if signed else statistics[row, v]
            odds = x / max(tops[v] - x, np.float32(1e-30))
            odds = odds if odds > _LOWEST else _LOWEST
            bits = float32_bits(odds if odds < _HIGHEST else _HIGHEST)
            cells[v] = law[v] * width + (bits >> _FRACTION_BITS) - _FIRST
            low_bits = np.int32(bits & ((1 << _FRACTION_BITS) - 1))
            fractions[v] = np.float32(low_bits) * np.float32(2.0**-_FRACTION_BITS)
        for v in range(count):
            below = flat[cells[v]]
            target[v] = below + fractions[v] * (flat[cells[v] + np.uint32(1)] - below)
        if signed:
            for v in range(count):
                target[v] = target[v] if statistics[row, v] >= 0 else -target[v]
