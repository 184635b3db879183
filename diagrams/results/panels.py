"""Which signals a plot shows, on which axes, and under which names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .series import TimeSeries
from .signal_roles import conditions_of, role_of, signal_of

# By role: the title of a panel, and the symbol of an entry.
_WORDING = {
    "cost": ("cost $J$", ""),
    "theta": (r"parameters $\theta$", r"\theta"),
    "estimate": (r"estimate $\hat\theta$", r"\hat\theta"),
    "rate": (r"rates $\dot\theta$", r"\dot\theta"),
    "hessian": ("Hessian estimate", "H"),
    "inverse_hessian": (r"$\Gamma$", r"\Gamma"),
    "filtered_hessian": (r"Hessian estimate $\Gamma^{-1}$", r"\Gamma^{-1}"),
    "error": (r"error $\|\theta-\theta^*\|$", ""),
}
_VECTORS, _MATRICES = ("theta", "estimate", "rate"), ("hessian", "inverse_hessian", "filtered_hessian")
_MOST_PANELS = 8
_UNLIKE = 10.0  # sizes that differ by more than this factor do not share axes
_TIME_UNITS = {"days": 86_400.0, "hours": 3_600.0}


class Panel(NamedTuple):
    """A signal's axes. They show the entries for these `parameters`, or all if that is None."""

    signal: str
    role: str | None
    parameters: list[int] | None = None

    @property
    def is_matrix(self) -> bool:
        return self.role in _MATRICES

    @property
    def title(self) -> str | None:
        """Mathtext for a signal that plays a role."""
        return _WORDING.get(self.role or "", (None,))[0]

    @property
    def symbol(self) -> str:
        return _WORDING.get(self.role or "", ("", ""))[1]

    def entries(self, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the indices to draw. Of a symmetric matrix that is one triangle, or the diagonal if it is large."""
        if self.parameters:
            return [(i,) * len(shape) for i in self.parameters]
        indices = list(np.ndindex(shape))
        if self.is_matrix and len(shape) == 2:
            return [(i, j) for i, j in indices if i == j or (i < j and shape[0] <= 4)]
        return indices

    def entry_text(self, index: tuple[int, ...]) -> str:
        if self.symbol:
            return f"${self.symbol}_{{{','.join(str(i + 1) for i in index)}}}$"
        return "".join(f"[{i}]" for i in index)


def default_signals(runs: Sequence[TimeSeries]) -> list[str]:
    """Return the cost, θ, the margins, the Hessian and the conditions, or else the first few signals."""

    def playing(role: str) -> list[str]:
        return [name for run in runs if (name := signal_of(run, role))]

    names = [*playing("cost"), *playing("theta"), *playing("margins")]
    names += playing("filtered_hessian") or playing("hessian")
    conditions = [name for run in runs for name in conditions_of(run).values()] if names else []
    return (list(dict.fromkeys(names + conditions)) or runs[0].keys())[:_MOST_PANELS]


def panels_of(names: Sequence[str], runs: Sequence[TimeSeries], split: bool = True) -> list[Panel]:
    """Give each signal a panel, and one like θ a panel for each group of parameters of like size.

    Of a matrix in unlike units, only the diagonal is kept.
    """
    groups = _like_parameters(runs) if split else []
    n, panels = sum(map(len, groups)), []
    for name in names:
        role = next((role for run in runs if (role := role_of(run, name))), None)
        shapes = {run[name].shape[1:] for run in runs if name in run} if groups else set()
        if role in _VECTORS and shapes == {(n,)}:
            panels += [Panel(name, role, group) for group in groups]
        else:
            panels.append(
                Panel(name, role, list(range(n)) if role in _MATRICES and shapes == {(n, n)} else None)
            )
    return panels


def like_sizes(sizes: Any) -> list[list[int]]:
    """Return the places of some sizes, in groups that can share an axis."""
    groups: list[list[int]] = []
    for place in np.argsort(-np.asarray(sizes)).tolist():
        if not groups or 0 < _UNLIKE * sizes[place] < sizes[groups[-1][0]]:
            groups.append([])
        groups[-1].append(place)
    return sorted(map(sorted, groups))


def _like_parameters(runs: Sequence[TimeSeries]) -> list[list[int]]:
    """Return the parameters in groups of like size, or no groups if they can stay together."""
    thetas = [run[name] for run in runs if (name := signal_of(run, "theta")) and len(run.t)]
    if len({theta.shape[1:] for theta in thetas}) != 1 or thetas[0].ndim != 2:
        return []
    groups = like_sizes(np.max([np.abs(theta).max(axis=0) for theta in thetas], axis=0))
    return groups if 1 < len(groups) <= _MOST_PANELS else []


def time_unit(end: float) -> tuple[str, float]:
    """Return the largest unit, and its seconds, of which two have passed at the time `end`."""
    return next(((unit, seconds) for unit, seconds in _TIME_UNITS.items() if end >= 2 * seconds), ("s", 1.0))
