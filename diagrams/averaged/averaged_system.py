"""`average`, and the `AveragedSystem` that it returns."""

from __future__ import annotations

import contextlib
import functools
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import bdsim
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...blocks.core import arguments, naming
from ...blocks.core.arguments import Array
from ..analysis.feedback.loops import Loop
from ..analysis.findings import listed
from ..analysis.rates import only_loop
from ..analysis.tone_checks import fast_riccati_filters
from ..analysis.variation import VaryingError
from ..pictures import checked_width
from ..probing.tones import smallest_gap
from ..results import averaging
from ..results.figures import (
    check_picture_path,
    checked_axes,
    figure_of,
    new_figure,
    save_picture,
    set_for_print,
)
from ..results.result import Result
from ..results.series import SAMPLES_PER_PERIOD
from ..results.table import SweepTable
from ..runs.simulation import simulate
from ..runs.sweeps import grid_points
from ..seeking.diagram import copy_diagram
from .averaged_field import AveragedField
from .averaged_runs import AveragedRuns
from .equilibrium import Equilibrium
from .portrait import Window, draw_portrait

_TOO_FAST = 0.35
"""The share of its whole way that θ may go in one beat of the tones. Averaging takes it to be small."""
_FIRST_BEATS = 8
_PORTRAIT_WIDTH = 4.5  # inches
_TIME_CONSTANTS = 12
"""The default length of a run from a distant start, in time constants of the slowest mode."""


def average(diagram: bdsim.BlockDiagram) -> AveragedSystem:
    """Return the averaged system of a diagram with periodic probes, derived from its blocks as they are wired.

    It takes swapped blocks, dynamic plants, clocks, gains that vary in time, and resets written as `Hybrid` blocks.
    `Noise` counts as zero. It warns if the probes are too slow for averaging to hold, and refuses a diagram that has
    no average with the reason.
    """
    return AveragedSystem(diagram)


class Gap(NamedTuple):
    """The largest difference, in any entry of a signal, between an averaged run and the true one.

    mean   from the true signal's moving mean
    total  from the true signal, with its ripple
    """

    mean: float
    total: float


class AveragedSystem:
    """The slow motion of a diagram, without the ripple of its probes. `diagrams.average` makes one.

    period  the seconds over which it averages. Tones with no short common period are moved by up to 0.5% to have one
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        self._diagram = copy_diagram(diagram)
        self._runs = runs = AveragedRuns(diagram)
        self.period = runs.advance.period
        probes = np.unique(runs.loop.probes) if runs.loop else runs.tones
        gap = smallest_gap(probes, hessian=bool(runs.loop and runs.loop.estimates_hessian))
        # Tones that collide have no beat. That is a fault of another kind, which `check` reports.
        self._beat = min(2 * np.pi / max(gap, 1e-300), self.period)
        self._has_warned = False
        if runs.loop:
            for finding in fast_riccati_filters(runs.loop):
                self._warn(finding.message)
            self._try_pace(runs.loop)

    def __repr__(self) -> str:
        return f"<AveragedSystem: {len(self._runs.start)} states, averaged over {self.period:.4g} s>"

    def simulate(
        self,
        duration: float,
        *,
        theta0: Any = None,
        dt: float | None = None,
        signals: Sequence[str] | None = None,
    ) -> Result:
        """Return a run in which each signal is its mean over the probes' period. Its cost does not grow with ω.

        theta0  another start, as the schemes take it
        dt      spacing of the output, by default a thousandth of the run
        """
        duration = arguments.number("duration", duration, positive=True)
        dt = None if dt is None else arguments.number("dt", dt, positive=True)
        start = self._runs.start if theta0 is None else self._runs.start_at(self._theta("theta0", theta0))
        result = self._runs.run(start, duration, dt, signals)
        if self._runs.loop and "theta" in result and duration >= _FIRST_BEATS * self._beat:
            self._watch_pace(result.t, result["theta"].reshape(len(result.t), -1))
        return result

    def gap(self, duration: float, signal: str = "theta") -> Gap:
        """Run the true loop too, and return how far the average is from it: `.mean`, and with the ripple `.total`."""
        duration, tones = arguments.number("duration", duration, positive=True), self._runs.true_tones
        dt = min(2 * np.pi / tones[-1] / SAMPLES_PER_PERIOD, duration / 1000)
        slow = self.simulate(duration, dt=dt, signals=[signal])[signal]
        true = simulate(self._diagram, duration, dt=dt, signals=[signal])
        mean = averaging.average(true.t, true[signal], tones)
        # Within a period of either end the true mean is extrapolated.
        inside = np.minimum(true.t, duration - true.t) >= min(self.period, duration / 4)
        gaps = np.abs(mean - slow)[inside], np.abs(true[signal] - slow)
        return Gap(*(float(gap.max()) for gap in gaps))

    def field(self, point: Any) -> Any:
        """Return the averaged dθ/dt where the mean of θ is `point`, once every other state has settled there.

        A dict also holds the states of named blocks at given means, and gives the rates of all that it holds:
        `field({"theta": [2, 3], "riccati": gamma})`.
        """
        if not isinstance(point, Mapping) or "theta" not in point:
            return self._field.theta_rate(self._theta("point", point))
        held = {name: value for name, value in point.items() if name != "theta"}
        return self._field.rates(self._theta("theta", point["theta"]), held)

    def equilibrium(self, near: Any = None) -> Equilibrium:
        """Return the point of rest, stable or not, by the extremum that the loop is after, or else `near` a θ."""
        found = self._field.equilibrium(None if near is None else self._theta("near", near))
        self._warn_if_fast(1 - np.exp(-np.abs(found.rates).max() * self._beat))
        return found

    def basin(self, *starts: ArrayLike, duration: float | None = None, target: Any = None) -> SweepTable:
        """Run from a grid of starts, and return a table of those that converge. Its `plot` is the map.

        starts    for each parameter a number, or the values to try
        duration  by default 12 time constants of the slowest mode at the equilibrium
        target    by default the equilibrium. A start converges if it ends within the ripple of θ from there, or
                  within 1% of the way that it had to go
        """
        loop = self._loop
        if len(starts) != len(loop.theta0):
            raise ValueError(
                f"basin got {len(starts)} starts for {len(loop.theta0)} parameters; give each a number or a list"
            )
        names = self._names()
        points = grid_points(
            {n: arguments.array(n, s).ravel().tolist() for n, s in zip(names, starts, strict=True)}
        )
        duration = self._settling_time() if duration is None else duration
        goal = self._goal() if target is None else self._theta("target", target)
        swing = np.linalg.norm(self._runs.swing)
        rows = []
        for point in points:
            way, reason = self._way(np.array(list(point.values())), duration)
            distances = np.linalg.norm(way[[0, -1]] - goal, axis=1)
            distance = np.nan if reason else float(distances[1])
            converges = bool(distance <= max(swing, 0.01 * distances[0]))
            rows.append(point | {"converges": converges, "distance": distance, "reason": reason})
        return SweepTable(rows, names, ["converges", "distance"])

    def portrait(
        self,
        *ranges: ArrayLike,
        starts: Iterable[Any] | None = None,
        duration: float | None = None,
        path: str | os.PathLike[str] | None = None,
        width: float | None = None,
        axes: Any = None,
    ) -> Figure:
        """Draw the phase portrait of θ: the field as arrows, some runs, and the equilibrium. Return the figure.

        ranges    for each parameter (low, high), or a number at which it is held. One or two have a range
        starts    of the runs, by default on the border
        duration  of the runs, as in `basin`
        path, width, axes  as in `plot`

        With one range it draws dθ/dt over θ. A loop with resets or varying gains has no field, and shows only runs.
        """
        window, width = Window(self._names(), ranges), checked_width(width)
        check_picture_path(path)
        own = None if axes is None else checked_axes(axes, width, ["portrait"])[0]
        field, ways, rest = None, [], None
        if is_plane := len(window.shown) == 2:
            seconds = self._settling_time() if duration is None else duration
            chosen = window.border() if starts is None else [self._theta("starts", each) for each in starts]
            ways = [self._way(start, seconds)[0] for start in chosen]
        try:
            field = self._field.theta_rate
        except VaryingError:
            if not is_plane:  # in a plane the runs alone are drawn
                raise
        else:
            with contextlib.suppress(ValueError):  # a field need not have one
                rest = self.equilibrium()
        inches = width or _PORTRAIT_WIDTH
        panel = own or new_figure(inches, inches * (0.93 if is_plane else 0.65)).subplots()
        draw_portrait(window, field, ways, rest, panel)
        if width:
            set_for_print(figure_of(panel))
        save_picture(figure_of(panel), path)
        return figure_of(panel)

    @functools.cached_property
    def _loop(self) -> Loop:
        loop = self._runs.loop or only_loop(self._runs.model)
        if len(self._runs.advance.entries(loop.integrators)) != len(loop.theta0):
            raise ValueError("no block of the loop holds θ as its state; keep θ in an Integrator")
        return loop

    @functools.cached_property
    def _field(self) -> AveragedField:
        only_loop(self._runs.model)
        return AveragedField(self._diagram)

    def _theta(self, argument: str, value: Any) -> Array:
        value = naming.by_position(self._runs.model.parameter_names, {argument: value})[argument]
        return arguments.vector(argument, value, len(self._loop.theta0))

    def _names(self) -> list[str]:
        return list(self._runs.model.parameter_names) or [
            f"theta[{i}]" for i in range(len(self._loop.theta0))
        ]

    def _goal(self) -> Array:
        try:
            return self.equilibrium().theta
        except VaryingError as error:
            raise ValueError(f"the loop has no equilibrium, because {error.reason}; pass target=") from None

    def _settling_time(self) -> float:
        try:
            return _TIME_CONSTANTS / max(np.abs(self.equilibrium().rates).min(), 1e-12)
        except VaryingError as error:
            raise ValueError(
                f"the loop has no rate to go by, because {error.reason}; pass duration="
            ) from None

    def _way(self, theta0: Array, duration: float) -> tuple[Array, str | None]:
        """Return the means of θ along a run, and why it ended early if it did."""
        duration = arguments.number("duration", duration, positive=True)
        way, fault = self._runs.way(self._runs.start_at(theta0), duration)
        return np.vstack([theta0, way]), fault

    def _try_pace(self, loop: Loop) -> None:
        """Warn if much of a small error in θ(0) is gone, or added, after one beat."""
        runs, nudge = self._runs, 0.1 * self._runs.swing
        if len(runs.advance.entries(loop.integrators)) != len(nudge) or not nudge.all():
            return
        ways = [runs.way(runs.start_at(loop.theta0 + change), self._beat) for change in (0, -nudge)]
        if any(fault for _, fault in ways):
            self._warn("the loop diverges within their first few periods")
        else:
            left = (ways[0][0][-1] - ways[1][0][-1]) / nudge
            # A bound stops both runs at once, whatever their pace.
            is_free = loop.bounds is None or np.all(
                np.abs(np.subtract(loop.bounds, loop.theta0)) > 30 * nudge
            )
            self._warn_if_fast(np.abs(left - 1).max() * is_free)

    def _watch_pace(self, t: Array, theta: Array) -> None:
        """Warn if the mean of θ, which has a row for each time, goes much of its way within one beat."""
        way = theta / np.maximum(self._runs.swing, 1e-300)
        if (extent := np.ptp(way, axis=0).max()) > 1:
            later = np.transpose([np.interp(t + self._beat, t, column) for column in way.T])
            self._warn_if_fast(np.abs(later - way).max() / extent)

    def _warn_if_fast(self, share: float) -> None:
        if share > _TOO_FAST:
            self._warn(
                f"θ goes {min(share, 1):.0%} of its way within {self._beat:.3g} s, one beat of their tones"
            )

    def _warn(self, sign: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the probes at {listed(self._runs.tones)} rad/s are too slow for averaging to hold: {sign}; "
                "probe faster, spread the tones further, or slow the loop down",
                stacklevel=5,
            )
