"""Draws the phase portrait of an averaged system."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..analysis.periodic.orbit import UnsettledError
from .equilibrium import Equilibrium

Field = Callable[[Array], Array]

_ARROWS_ACROSS = 11
_POINTS_ON_A_LINE = 61


class Window:
    """The part of θ's space that is drawn: the `shown` parameters go from `low` to `high`, and the rest are held."""

    def __init__(self, names: Sequence[str], ranges: Sequence[ArrayLike]) -> None:
        if len(ranges) != len(names):
            raise ValueError(
                f"portrait got {len(ranges)} ranges for {len(names)} parameters; give each (low, high), or a number"
            )
        limits = [arguments.array(name, each).ravel() for name, each in zip(names, ranges, strict=True)]
        self.names, self.shown = names, [i for i, each in enumerate(limits) if len(each) > 1]
        if len(self.shown) not in (1, 2) or not all(
            len(each) == 1 or (len(each) == 2 and each[0] < each[1]) for each in limits
        ):
            raise ValueError(
                f"cannot draw the ranges {arguments.show(ranges)}; give one or two parameters (low, high) with "
                "low < high, and each other a number"
            )
        self.low, self.high = (np.array([each[end] for each in limits]) for end in (0, -1))

    def at(self, *shares: float) -> Array:
        """Return the θ that lies at these shares of the shown ranges."""
        theta = self.low.copy()
        theta[self.shown] += np.array(shares) * (self.high - self.low)[self.shown]
        return theta

    def border(self) -> list[Array]:
        """Return the corners of a plane, and the middles of its sides."""
        shares = (0.02, 0.5, 0.98)
        return [self.at(x, y) for x in shares for y in shares if (x, y) != (0.5, 0.5)]


def draw_portrait(
    window: Window,
    field: Field | None,
    ways: list[Array],
    rest: Equilibrium | None,
    axes: Axes,
) -> None:
    """Draw the field, the ways that θ takes and the point of rest, as far as each is given."""
    is_plane, x = len(window.shown) == 2, window.shown[0]
    if is_plane:
        _draw_plane(axes, window, field, ways)
    elif field:
        points = np.array([window.at(share) for share in np.linspace(0, 1, _POINTS_ON_A_LINE)])
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.plot(points[:, x], _sampled(field, points)[:, x])
        axes.set_ylabel(f"d {window.names[x]} / dt", parse_math=False)
    if rest is not None:
        place = rest.theta[window.shown] if is_plane else (rest.theta[x], 0)
        axes.plot(
            *place, "o", color="black", markerfacecolor="black" if rest.is_stable else "white", zorder=3
        )
    axes.set_xlim(window.low[x], window.high[x])
    axes.set_xlabel(window.names[x], parse_math=False)


def _draw_plane(axes: Axes, window: Window, field: Field | None, ways: list[Array]) -> None:
    x, y = shown = window.shown
    if field:
        shares = (np.arange(_ARROWS_ACROSS) + 0.5) / _ARROWS_ACROSS
        # Back and forth, so that each orbit is a good guess for the next.
        points = np.array([window.at(a, b) for i, a in enumerate(shares) for b in shares[:: (-1) ** i]])
        spans = (window.high - window.low)[shown]
        rates = _sampled(field, points)[:, shown]
        arrows = (
            0.6 / _ARROWS_ACROSS * rates / (np.linalg.norm(rates / spans, axis=1, keepdims=True) + 1e-300)
        )
        axes.quiver(
            *points[:, shown].T,
            *arrows.T,
            color="0.65",
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="middle",
        )
    for way in ways:
        axes.plot(way[:, x], way[:, y], color="C0", marker="o", markevery=[0], markersize=3, linewidth=1.2)
    axes.set_ylim(window.low[y], window.high[y])
    axes.set_ylabel(window.names[y], parse_math=False)


def _sampled(field: Field, points: Array) -> Array:
    """Return the field at each point, and NaN where the other states do not settle."""
    rates = np.full(points.shape, np.nan)
    for i, point in enumerate(points):
        with contextlib.suppress(UnsettledError):
            rates[i] = field(point)
    return rates
