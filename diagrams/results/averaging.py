"""Takes the ripple of the probes out of a signal."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ...blocks.core.arguments import Array

_MOST_CYCLES = 200
# How much larger a ripple may be at the ends of a run than one window further in.
_RIPPLE_GROWTH = 1.5


def windows(tones: Array) -> list[float]:
    """Return the lengths of the moving averages that, one after the other, remove these tones and their products.

    That is one common period if the tones have a short one. Else it is two periods of the slowest tone and beat.
    """
    if len(tones) == 0:
        return []
    slowest = 2 * math.pi / tones[0]
    beat = min(2 * math.pi / np.diff(tones).min(initial=math.inf), _MOST_CYCLES * slowest)
    ratios = [Fraction(tone / tones[0]).limit_denominator(_MOST_CYCLES) for tone in tones]
    cycles = math.lcm(*(ratio.denominator for ratio in ratios))
    is_short = cycles <= _MOST_CYCLES and cycles * slowest <= 4 * (slowest + beat)
    if is_short and np.allclose(np.array(ratios, dtype=float) * tones[0], tones, rtol=1e-9, atol=0):
        return [cycles * slowest]
    return [slowest, slowest, beat, beat]


def average(t: Array, values: Array, tones: Array, window: float | None = None) -> Array:
    """Return a signal without the ripple of these tones, or else its mean over `window`, centred on each time."""
    stages = [windows(tones) if window is None else [window]]
    if window is None:
        periods = list(2 * np.pi / np.unique(tones[[0, len(tones) // 2, -1]]))
        stages += [periods] if 1.01 * sum(periods) < sum(stages[0]) else []
    return _smoothed(t, values, stages) if len(t) > 1 else values.copy()


def smoothed(t: Array, values: Array, lengths: list[float]) -> Array:
    """Return a signal after moving averages of these lengths, one after the other."""
    return _smoothed(t, values, [lengths]) if len(t) > 1 else values.copy()


def oscillates(values: Array) -> bool:
    """Say whether a signal keeps turning round in its second half, by more than a solver's error."""
    columns = values.reshape(len(values), -1)
    steps = np.diff(columns[len(values) // 2 :], axis=0)
    turns = -steps[1:] * steps[:-1] > (1e-4 * np.ptp(columns, axis=0)) ** 2
    return bool(np.any(turns.sum(axis=0) >= 6))


def _smoothed(t: Array, values: Array, stages: list[list[float]]) -> Array:
    """Apply the windows of the first stage. The later, shorter stages show the way near the ends."""
    if not stages:
        return values
    span = sum(stages[0])
    if span >= t[-1] - t[0] and len(stages) > 1:
        return _smoothed(t, values, stages[1:])
    mean = values
    for length in stages[0]:
        mean = moving_average(t, mean, length)
    if span < t[-1] - t[0]:
        inside = mean.copy()
        _mend_start(t - t[0], values, inside, mean, stages, is_cautious=False)
        _mend_start(t[-1] - t[::-1], values[::-1], inside[::-1], mean[::-1], stages, is_cautious=True)
    return mean


def _mend_start(
    t: Array, values: Array, inside: Array, mean: Array, stages: list[list[float]], *, is_cautious: bool
) -> None:
    """Carry the trend of the centred means, `inside`, on to t = 0 in `mean`. No centred window fits there."""
    span, duration = sum(stages[0]), t[-1]
    head = slice(0, int(t.searchsorted(3 * span)) + 1)
    t, values, inside = t[head], values[head], inside[head]
    edge, last = span / 2, duration - span / 2
    reach = min(edge, (last - edge) / 2)
    near, middle, far = (_at(t, inside, edge + k * reach) for k in range(3))
    slope = (middle - near) / reach
    if is_cautious:  # as at the end of a run, where noise must not pass for a trend: the lesser of two slopes
        slope = np.median([slope, (far - middle) / reach, np.zeros_like(slope)], axis=0)
    early = t < edge
    mean[head][early] = near + np.multiply.outer(t[early] - edge, slope)
    # A transient may be faster than the window. So stay as close to a shorter average as the mean does later on.
    guide = _smoothed(t, values, stages[1:])
    later = (t >= span) & (t <= min(2 * span, duration - span))
    if later.any() or len(stages) > 1:
        room = _RIPPLE_GROWTH * np.abs(guide - inside)[later].max(axis=0, initial=0.0)
        early = t < min(span, duration / 2)
        mean[head][early] = np.clip(mean[head], guide - room, guide + room)[early]
    mean[head][early] = np.clip(mean[head][early], values.min(axis=0), values.max(axis=0))


def _at(t: Array, values: Array, time: float) -> Array:
    after = min(max(int(t.searchsorted(time)), 1), len(t) - 1)
    share = (time - t[after - 1]) / (t[after] - t[after - 1])
    return values[after - 1] + share * (values[after] - values[after - 1])


def moving_average(t: Array, values: Array, window: float) -> Array:
    """Return the mean over a window centred on each time. Near the ends, the window stays inside the run."""
    if len(t) < 2:
        return values.copy()
    window = min(window, t[-1] - t[0])
    begin = np.clip(t - window / 2, t[0], t[-1] - window)
    steps = np.diff(t)
    edges = []
    for edge in (begin, begin + window):
        index = np.minimum(np.interp(edge, t, np.arange(len(t))).astype(int), len(t) - 2)
        past = edge - t[index]
        edges.append((index, past, past**2 / (2 * steps[index])))
    columns = values.reshape(len(t), -1)
    result = np.empty(columns.shape)
    for column in range(columns.shape[1]):
        level = columns[-1, column]  # taken off first, or a large offset would swamp the running sum
        y = columns[:, column] - level
        area = np.concatenate([[0.0], np.cumsum((y[1:] + y[:-1]) * steps) / 2])
        rise = np.diff(y)
        low, high = (area[index] + y[index] * past + rise[index] * curve for index, past, curve in edges)
        result[:, column] = level + (high - low) / window
    return result.reshape(values.shape)
