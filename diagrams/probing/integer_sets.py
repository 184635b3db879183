"""Sets of small integers whose members, doubles, sums and differences all differ."""

from __future__ import annotations

import math
from functools import cache
from itertools import count, islice, product

import numpy as np
from numpy.typing import NDArray

LARGEST_EXHAUSTIVE = 6
RULERS_TRIED = 40


@cache
def distinct_tone_set(n: int, narrowness: float = 0.0) -> tuple[int, ...]:
    """n integers with n² + n different tones, and smallest ≥ narrowness × largest.

    Up to n = 6 the largest member is the least possible, unless `narrowness` rules that
    set out. Otherwise the set is a Golomb ruler, moved up until nothing collides.
    """
    if n <= LARGEST_EXHAUSTIVE:
        best = _least_set(n)
        if best[0] >= narrowness * best[-1]:
            return best
    shifted = (ruler + _least_shift(ruler, narrowness) for ruler in _short_rulers(n))
    return tuple(int(member) for member in min(shifted, key=lambda members: members[-1]))


def sum_free_set(n: int, narrowness: float = 0.0) -> tuple[int, ...]:
    """n consecutive integers within an octave, so that none is a sum of two."""
    first = max(n, _shift_for(n - 1, narrowness))
    return tuple(range(first, first + n))


def _least_set(n: int) -> tuple[int, ...]:
    def extend(members: tuple[int, ...], tones: frozenset[int]) -> tuple[int, ...] | None:
        if len(members) == n:
            return members
        for new in range(members[0] - 1, 0, -1):
            added = [new, 2 * new, *(m + new for m in members), *(m - new for m in members)]
            fits = tones.isdisjoint(added) and len(set(added)) == len(added)
            if fits and (found := extend((new, *members), tones.union(added))):
                return found
        return None

    # The n² + n tones must fit between 1 and twice the largest member.
    attempts = (extend((top,), frozenset((top, 2 * top))) for top in count(n * (n + 1) // 2))
    return next(filter(None, attempts))


def _shift_for(length: int, narrowness: float) -> int:
    return max(1, math.ceil(length * narrowness / (1 - narrowness)))


def _least_shift(ruler: NDArray[np.int64], narrowness: float) -> int:
    """The least a for which no member or sum of a + ruler equals one of its differences."""
    i, j = np.triu_indices(ruler.size)
    differences, sums = (ruler[j] - ruler[i])[j > i], ruler[i] + ruler[j]
    lowest = _shift_for(ruler[-1], narrowness)
    if lowest > ruler[-1]:
        return lowest
    doubled = np.subtract.outer(differences, sums[sums < ruler[-1]])
    clashes = np.append(np.subtract.outer(differences, ruler), doubled[doubled % 2 == 0] // 2)
    free = np.ones(ruler[-1] + 2, dtype=bool)
    free[clashes[clashes > 0]] = False
    return lowest + int(np.argmax(free[lowest:]))


@cache
def _short_rulers(n: int) -> list[NDArray[np.int64]]:
    """Short rulers of n marks, cut from the multiples of two perfect difference sets."""
    primes = (p for p in count(max(2, n - 1)) if all(p % d for d in range(2, p)))
    rulers: set[tuple[int, ...]] = set()
    for prime in islice(primes, 2):
        modulus = prime**2 + prime + 1
        factors = [f for f in range(1, modulus) if math.gcd(f, modulus) == 1]
        marks = np.sort(np.outer(factors, _difference_set(prime)) % modulus)
        two_laps = np.hstack([marks, marks + modulus])
        cuts = np.lib.stride_tricks.sliding_window_view(two_laps, n, axis=1)[:, : prime + 1]
        lengths = cuts[..., -1] - cuts[..., 0]
        # Every ruler turns up three times, since multiplying by the prime only rotates the set.
        shortest = np.argsort(lengths, axis=None, kind="stable")[: 3 * RULERS_TRIED]
        rulers.update(tuple(c - c[0]) for c in cuts[np.unravel_index(shortest, lengths.shape)])
    ranked = sorted(rulers, key=lambda ruler: (ruler[-1], ruler))
    return [np.array(ruler) for ruler in ranked[:RULERS_TRIED]]


def _difference_set(p: int) -> list[int]:
    """p + 1 residues modulo p² + p + 1 whose differences all differ.

    They are the zeros of a third-order linear recurrence modulo p of full period.
    """
    modulus = p**2 + p + 1
    for a, b, c in product(range(p), range(p), range(1, p)):
        terms = [0, 0, 1]
        while len(terms) < modulus:
            terms.append((a * terms[-1] + b * terms[-2] + c * terms[-3]) % p)
        zeros = [k for k, term in enumerate(terms) if term == 0]
        if len(zeros) == p + 1 and len({(x - y) % modulus for x in zeros for y in zeros}) == modulus:
            return zeros
    raise AssertionError(f"{p} is not prime")
