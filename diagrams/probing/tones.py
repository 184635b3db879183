"""The tones that a quadratic map makes of the probes, and which of them collide."""

from __future__ import annotations

import math
from itertools import combinations
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Tones closer than this fraction of the fastest probe differ by rounding only.
ROUNDING = 1e-9


def tone_collisions(
    omega: ArrayLike, *, dt: float | None = None, hessian: bool = True, min_gap: float = 0.0
) -> list[str]:
    """Name each pair of tones that a demodulator could not tell apart.

    A quadratic map turns probes ωᵢ into the tones ωᵢ, 2ωᵢ, ωᵢ + ωⱼ and |ωᵢ - ωⱼ|.

    Args:
        omega: the probing frequencies in rad/s.
        dt: the sample time. If given, tones are compared after aliasing.
        hessian: whether every tone is demodulated, as in a Newton scheme. A gradient
            scheme demodulates the probes only, so the other tones may meet each other.
        min_gap: tones up to this many rad/s apart count as colliding.
    """
    probes = checked_frequencies("omega", omega)
    dt = checked_sample_time(dt)
    names, tones = _tone_names(probes.size), quadratic_tones(probes)
    heard = aliased(tones, dt)
    demodulated = tones.size if hessian else probes.size
    tolerance = max(min_gap, ROUNDING * probes.max())

    def describe(k: int) -> str:
        alias = "" if heard[k] == tones[k] else f" (aliased to {heard[k]:.6g})"
        return f"{names[k]} = {tones[k]:.6g} rad/s{alias}"

    found = []
    for k in range(demodulated):
        if heard[k] <= tolerance:
            found.append(f"{describe(k)} collides with the mean of J")
        elif dt is not None and 2 * (math.pi / dt - heard[k]) <= tolerance:
            found.append(f"{describe(k)} collides with its own alias at half the sample rate")
        later = k + 1 + np.flatnonzero(np.abs(heard[k + 1 :] - heard[k]) <= tolerance)
        found += [f"{describe(k)} collides with {describe(other)}" for other in later.tolist()]
    return found


def smallest_gap(omega: ArrayLike, *, dt: float | None = None, hessian: bool = True) -> float:
    """The distance in rad/s from a demodulated tone to its nearest neighbour or to zero.

    Filters must be slow beside it. The arguments are those of `tone_collisions`.
    """
    probes = checked_frequencies("omega", omega)
    dt = checked_sample_time(dt)
    heard = aliased(quadratic_tones(probes), dt)
    wanted = heard if hessian else heard[: probes.size]
    mirrors = [] if dt is None else [2 * math.pi / dt - heard.max()]
    spectrum = np.sort(np.concatenate([[0.0], heard, mirrors, [-np.inf, np.inf]]))
    place = np.searchsorted(spectrum, wanted)
    return float(np.minimum(wanted - spectrum[place - 1], spectrum[place + 1] - wanted).min())


def quadratic_tones(probes: NDArray[np.float64]) -> NDArray[np.float64]:
    """The n² + n tones: the probes, their doubles, their sums, their differences."""
    i, j = np.triu_indices(probes.size, 1)
    return np.concatenate([probes, 2 * probes, probes[i] + probes[j], abs(probes[i] - probes[j])])


def aliased(tones: NDArray[np.float64], dt: float | None) -> NDArray[np.float64]:
    """Where tones appear when sampled every dt seconds."""
    if dt is None:
        return tones
    sample_rate = 2 * math.pi / dt
    return np.abs(tones - sample_rate * np.round(tones / sample_rate))


def checked_frequencies(name: str, value: ArrayLike, *, fewest: int = 1) -> NDArray[np.float64]:
    """`value` as a vector of positive, finite frequencies."""
    remedy = "give positive, finite frequencies in rad/s, such as [20, 30]"
    try:
        frequencies = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"{name}={value!r} is not a list of numbers: {remedy}") from None
    usable = np.isfinite(frequencies) & (frequencies > 0)
    if frequencies.ndim != 1 or frequencies.size < fewest or not usable.all():
        raise ValueError(f"{name}={value!r} is not usable: {remedy}")
    return frequencies


def checked_sample_time(dt: float | None) -> float | None:
    """`dt` as a positive, finite float, or None for continuous time."""
    if dt is None:
        return None
    remedy = "give the sample time in seconds, or None for continuous time"
    if isinstance(dt, bool) or not isinstance(dt, Real):
        raise TypeError(f"dt={dt!r} is not a number: {remedy}")
    if not 0 < dt < math.inf:
        raise ValueError(f"dt={dt!r} is not positive and finite: {remedy}")
    return float(dt)


def _tone_names(n: int) -> list[str]:
    probes = [f"omega[{i}]" for i in range(n)]
    pairs = list(combinations(probes, 2))
    return [
        *probes,
        *(f"2*{probe}" for probe in probes),
        *(f"{a} + {b}" for a, b in pairs),
        *(f"|{a} - {b}|" for a, b in pairs),
    ]
