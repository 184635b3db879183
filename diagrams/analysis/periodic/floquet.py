"""The decay rates of the modes that belong to θ, about a periodic orbit: its Floquet exponents."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ....blocks.core.arguments import Array
from .orbit import Orbit, RunawayError

_MOST_DEPTH = 12
_AGREED = 3e-3
_NOTABLE_SHARE = 0.25
_RESOLVED_DECAY = 3.0
"""A mode that decays by more than this many e-folds in one segment is lost in the error of the differences."""
_LARGEST_MATRIX = 1500


def decay_rates(orbit: Orbit) -> Array:
    """Return the n decay rates of θ, fastest first.

    A fast mode leaves no trace after a long period, so the period is cut into ever more segments until all show.
    """
    most = min(len(orbit.advance.stretches), max(1, _LARGEST_MATRIX // len(orbit.free)))
    count = 1
    while True:
        rates = _rates_by_segments(orbit, count)
        decay = np.abs(rates).max() * orbit.advance.period / count
        if decay <= _RESOLVED_DECAY or count == most:
            return rates
        count = min(most, math.ceil(2 * count * decay / _RESOLVED_DECAY))


class _Segment:
    """A part of the period, and the directions in which its start has been disturbed, in units of the orbit's scale."""

    def __init__(self, orbit: Orbit, start: Array, part: slice) -> None:
        self._orbit, self._start, self._part = orbit, start, part
        self.end = orbit.advance(start, part=part).end
        self.basis = list(np.eye(len(orbit.free))[: len(orbit.held)])
        self.images: list[Array] = []

    def respond(self) -> list[Array]:
        """Find what becomes of the new directions by the end of the segment, and return those images."""
        fresh = list(map(self._response, self.basis[len(self.images) :]))
        if not np.isfinite(fresh).all():
            raise RunawayError("the loop diverges within one period of its probes; lower its gains")
        self.images += fresh
        return fresh

    def include(self, images: list[Array]) -> None:
        """Add to the basis what it lacks of these directions."""
        for image in images:
            for _ in range(2):
                image = image - (np.array(self.basis) @ image) @ np.array(self.basis)
            if (length := np.linalg.norm(image)) > 1e-5:
                self.basis.append(image / length)

    def _response(self, direction: Array) -> Array:
        orbit, change = self._orbit, np.zeros_like(self._start)
        change[orbit.free] = orbit.nudge * direction * orbit.scale
        ahead = orbit.advance(self._start + change, part=self._part).end
        if orbit.nudge < 0.01:
            return (ahead - self.end)[orbit.free] / (orbit.nudge * orbit.scale)
        behind = orbit.advance(self._start - change, part=self._part).end
        return (ahead - behind)[orbit.free] / (2 * orbit.nudge * orbit.scale)


def _rates_by_segments(orbit: Orbit, count: int) -> Array:
    """This is Arnoldi's method on the ring of segments.

    It starts from θ and adds only the directions that θ excites, which for a Newton scheme spares nearly all of the
    n² states of Γ.
    """
    cuts = np.linspace(0, len(orbit.advance.stretches), count + 1).astype(int).tolist()
    ring: list[_Segment] = []
    for begin, end in itertools.pairwise(cuts):
        ring.append(_Segment(orbit, ring[-1].end if ring else orbit.state, slice(begin, end)))
    following = [*ring[1:], ring[0]]
    last = np.full(len(orbit.held), np.nan)
    for _ in range(_MOST_DEPTH):
        fresh = [segment.respond() for segment in ring]
        maps = [np.array(b.basis) @ np.array(a.images).T for a, b in zip(ring, following, strict=True)]
        rates = _theta_rates(maps, len(orbit.held), orbit.advance.period)
        if np.allclose(rates, last, rtol=_AGREED, atol=1e-4 * _AGREED * np.abs(rates).max()):
            break
        for segment, images in zip(following, fresh, strict=True):
            segment.include(images)
        last = rates
    return rates


def _theta_rates(maps: list[Array], n: int, period: float) -> Array:
    """Return the rates of the n modes in which the first n states take the largest part, fastest first.

    The product of the K maps would round the fast modes away. Set in a ring, they make a matrix whose eigenvalues
    are the K-th roots of the product's.
    """
    count, firsts = len(maps), np.cumsum([0, *(each.shape[1] for each in maps)])
    ring = np.zeros((firsts[-1], firsts[-1]))
    for k, each in enumerate(maps):
        ring[firsts[(k + 1) % count] :, firsts[k] :][: each.shape[0], : each.shape[1]] = each
    roots, vectors = np.linalg.eig(ring)
    theta = np.add.outer(firsts[:-1], np.arange(n)).ravel()
    shares = np.einsum("ik,ki->k", vectors[theta], np.linalg.pinv(vectors)[:, theta]).real
    # One root stands for each multiplier, and a pair of complex multipliers is one oscillation.
    turn = np.angle(roots) * count / np.pi
    shares = np.where((turn > 1e-9) & (turn < 1 - 1e-9), 2 * shares, shares)
    shares[(turn < -1e-9) | (turn > 1 + 1e-9)] = -np.inf
    rates = -count * np.log(np.maximum(np.abs(roots), 1e-300)) / period
    slowest = rates[shares >= min(_NOTABLE_SHARE, shares.max())].min()
    chosen = []
    for _ in range(n):
        chosen.append(rates[shares.argmax()])
        shares[shares.argmax()] -= 1
    ordered = np.sort(chosen)[::-1]
    ordered[-1] = min(ordered[-1], slowest)
    return ordered
