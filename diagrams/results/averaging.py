"""Takes the ripple of the probes out of a signal."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ...blocks.core.arguments import Array

_MOST_CYCLES = 200


def windows(tones: Array) -> list[float]:
    """Return the lengths of the moving averages that, one after the other, remove these tones and their products.

    That is one common period if the tones have a short one. Else it is two periods of the slowest tone or beat.
    """
    if len(tones) == 0:
        return []
    ratios = [Fraction(tone / tones[0]).limit_denominator(_MOST_CYCLES) for tone in tones]
    cycles = math.lcm(*(ratio.denominator for ratio in ratios))
    slowest = 2 * math.pi / tones[0]
    if cycles <= _MOST_CYCLES and np.allclose(
        np.array(ratios, dtype=float) * tones[0], tones, rtol=1e-9, atol=0
    ):
        return [cycles * slowest]
    beat = min(2 * math.pi / np.diff(tones).min(), _MOST_CYCLES * slowest)
    return [slowest, slowest, beat, beat]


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
