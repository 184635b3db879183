"""The model of a reading, as a list of named terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .buses import Conditions, Fields, ranges_of
from .stage import FULL_UP_TO

OwnTerms = Mapping[str, Callable[[Any, dict[str, Any]], Any]] | None
"""The user's terms by name. Each is a function of the time and the conditions, and gives a number or several."""

# Prior variances, in that of a prediction's error. Those for θ count across the width of the probe, and those for
# the conditions across half their range. An effect that may be far larger than the noise is left free.
FREE = 1e3
# A second derivative in θ. Each of the n − 1 mixed ones in its row gets an n-th of this, as in a bowl turned at random.
_CURVATURE = 2.5
# The change of the slope with a condition.
_CROSS = 4.0
# The passing answer to a change of θ.
_TRANSIENT = 100.0


class Term(NamedTuple):
    """Coefficients that multiply `features(at)`. Their variance never exceeds `prior(squares, looseness)`.

    `at` is where a reading comes from, `squares` the mean δᵢ² of the probe, and `looseness` 1 or more.
    """

    name: str
    features: Callable[[Fields], Any]
    prior: Callable[[Any, Any], Any]


def curvature_entries(n: int) -> tuple[Any, Any]:
    """Return the rows and columns of the entries of H that the model has: the lower triangle, or the diagonal."""
    return np.tril_indices(n) if n <= FULL_UP_TO else (np.arange(n), np.arange(n))


def model_terms(n: int, conditions: Conditions, *, lagged: bool, own: OwnTerms) -> list[Term]:
    """Return the terms. When θ̂ moves or time passes, a coefficient takes only from those that come after it.

    `at` has the offset δ = θ − θ̂, the conditions z scaled to ±1, the second moments of both, and their transients.
    """
    c, (rows, columns) = len(conditions or {}), curvature_entries(n)
    halves, pairs = np.where(rows == columns, 0.5, 1.0), np.tril_indices(c)
    sizes = np.where(rows == columns, _CURVATURE, _CURVATURE / n)
    terms = [
        Term("level", lambda at: 1.0, lambda squares, loose: 10 * FREE),
        Term("rate", lambda at: 0.0, lambda squares, loose: 1.0),
        Term("slope", lambda at: at.offset, lambda squares, loose: FREE / squares),
        Term("conditions", lambda at: at.z, lambda squares, loose: 10 * FREE * loose),
        Term(
            "curvature",
            lambda at: halves * at.second,
            lambda squares, loose: sizes * loose / (squares[rows] * squares[columns]),
        ),
        Term("conditions squared", lambda at: at.with_z[n:][pairs], lambda squares, loose: FREE * loose),
        Term(
            "slope by conditions",
            lambda at: at.with_z[:n],
            lambda squares, loose: np.repeat(_CROSS * loose / squares, c),
        ),
        Term("start", lambda at: at.transient, lambda squares, loose: FREE**3),
    ]
    if lagged:
        terms += [
            Term("transient", lambda at: at.ahead[:n], lambda squares, loose: _TRANSIENT / squares),
            Term("transient of conditions", lambda at: at.ahead[n:], lambda squares, loose: FREE),
        ]
    for name, function in (own or {}).items():
        if name in {"carry", *(term.name for term in terms)} or not callable(function):
            raise ValueError(
                f"terms[{name!r}] needs a name of its own and a function of the time and the conditions, as in "
                'terms={"cube": lambda t, z: (z["wind"] / 10) ** 3}'
            )
        terms.append(Term(name, _Own(function, conditions), lambda squares, loose: 10 * FREE * loose))
    return terms


class _Own:
    """Gives a user's function the conditions by name, in their own units."""

    def __init__(self, function: Callable[..., Any], conditions: Conditions) -> None:
        self.function, self.names = function, list(conditions or {})
        self.middle, self.half = ranges_of(conditions)

    def __call__(self, at: Fields) -> Any:
        values = self.function(at.time, dict(zip(self.names, self.middle + self.half * at.z, strict=True)))
        return np.stack(values) if isinstance(values, list | tuple) else values
