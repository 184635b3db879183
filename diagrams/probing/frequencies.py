"""Choose probing frequencies whose tones do not collide."""

from __future__ import annotations

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .integer_sets import distinct_tone_set, sum_free_set
from .tones import (
    aliased,
    checked_frequencies,
    checked_sample_time,
    quadratic_tones,
    smallest_gap,
    tone_collisions,
)

__all__ = ["plan_frequencies", "smallest_gap", "tone_collisions"]

SAMPLES_PER_PERIOD = 8
DEFAULT_GAP = 10.0
MOST_FOR_HESSIAN = 50
MOST_FOR_GRADIENT = 1000


def plan_frequencies(
    n: int,
    *,
    dt: float | None = None,
    band: ArrayLike | None = None,
    avoid: ArrayLike = (),
    hessian: bool = True,
) -> NDArray[np.float64]:
    """Return n probing frequencies in rad/s, in rising order.

    They are multiples of one base frequency, which is also the least gap between their
    tones: 10 rad/s, unless `dt`, `band` or `avoid` call for another.

    Args:
        n: the number of parameters: at most 50, or 1,000 with ``hessian=False``.
        dt: a sample time. The fastest probe gets at least 8 samples per period, so no
            tone aliases.
        band: (low, high) in rad/s. Every probe lies inside, and as high as it can.
        avoid: frequencies of disturbances in J. The demodulated tones keep away from
            them, and from their aliases.
        hessian: keep all of ωᵢ, 2ωᵢ and ωᵢ ± ωⱼ apart, as a Hessian estimate needs.
            If False, only keep the probes apart from those tones, as a gradient needs.

    >>> plan_frequencies(2)
    array([20., 30.])
    """
    _check_count(n, hessian)
    dt = checked_sample_time(dt)
    disturbances = aliased(checked_frequencies("avoid", avoid, fewest=0), dt)
    low, high = _usable_band(band, dt)

    # Dodging a disturbance needs room to slide, so leave part of the band free.
    narrowness = (low / high) ** (0.6 if disturbances.size else 1.0)
    choose = distinct_tone_set if hessian else sum_free_set
    multiples = np.array((2,) if n == 1 else choose(int(n), narrowness), dtype=float)
    base = high / multiples[-1]
    if band is None:
        base = min(base, DEFAULT_GAP)
    if disturbances.size:
        tones = quadratic_tones(multiples) if hessian else multiples
        bases = np.linspace(base, max(base / 4, low / multiples[0]), 601)
        base = _clearest_base(bases, tones, disturbances, avoid)
    return np.clip(base * multiples, low, high)


def _clearest_base(
    bases: NDArray[np.float64],
    tones: NDArray[np.float64],
    disturbances: NDArray[np.float64],
    avoid: ArrayLike,
) -> float:
    """The base with the widest gap, counting a disturbance as a tone at twice its distance."""
    clearance = np.array([abs(np.subtract.outer(b * tones, disturbances)).min() for b in bases])
    best = np.argmax(np.minimum(bases, 2 * clearance))
    if clearance[best] < 0.05 * bases[best]:
        raise ValueError(
            f"avoid={avoid!r} leaves no room for the probes: widen or move band, or avoid fewer frequencies"
        )
    return float(bases[best])


def _check_count(n: int, hessian: bool) -> None:
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise TypeError(f"n={n!r} is not an integer: give the number of parameters")
    most = MOST_FOR_HESSIAN if hessian else MOST_FOR_GRADIENT
    if not 1 <= n <= most:
        raise ValueError(
            f"n={n} is out of range: give 1 to {MOST_FOR_HESSIAN} parameters, "
            f"or up to {MOST_FOR_GRADIENT} for a gradient scheme (hessian=False)"
        )


def _usable_band(band: ArrayLike | None, dt: float | None) -> tuple[float, float]:
    ceiling = math.inf if dt is None else 2 * math.pi / (SAMPLES_PER_PERIOD * dt)
    if band is None:
        return 0.0, ceiling
    remedy = "give (low, high) in rad/s with 0 <= low < high, both finite"
    try:
        low, high = map(float, np.asarray(band, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"band={band!r} is not a pair of numbers: {remedy}") from None
    if not 0 <= low < high < math.inf:
        raise ValueError(f"band={band!r} is not a band: {remedy}")
    if low >= ceiling:
        raise ValueError(
            f"band={band!r} lies above {ceiling:.4g} rad/s, the fastest probe that dt={dt} "
            f"samples {SAMPLES_PER_PERIOD} times a period: lower the band or shorten dt"
        )
    return low, min(high, ceiling)
