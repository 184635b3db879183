"""The example of Karimi, Mojiri, Ghadiri-Modarres and Mohammadpour, "Multivariable Newton-Based Extremum Seeking
with Bounded Update Rates": its figures, and its claims beside what the runs show."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ...blocks.core.arguments import Array
from ...blocks.plants.maps import QuadraticMap
from ..drawing.render import render
from ..results.figures import save_picture
from ..results.plots import plot
from ..results.result import Result
from ..runs.simulation import simulate
from ..schemes.gradient import gradient
from ..schemes.newton import newton
from ..seeking.diagram import Diagram

HESSIAN = np.array([[3, 1], [1, 4.5]])
OPTIMUM = np.array([2.0, 4.0])
GAMMA0 = np.array([[0.1, -0.001], [-0.001, 0.02]])
THETA0 = np.array([2.5, 3.0])
OMEGA = np.array([20.0, 30.0])
ALPHA, MU, OMEGA_R, DURATION = 0.1, 0.2, 0.1, 600

NEWTON, PUBLISHED, MATCHED, EQUAL = "Newton", "Newton, no washout", "gradient, matched", "gradient, equal mu"


def example_diagrams() -> dict[str, Diagram]:
    """Return the four runs. "Matched" gives the gradient scheme the Newton scheme's first gain, Γ(0) μ."""
    plant = QuadraticMap(HESSIAN, OPTIMUM)
    shared: dict[str, Any] = {"theta0": THETA0, "omega": OMEGA, "alpha": ALPHA}
    return {
        NEWTON: newton(plant, **shared, mu=MU, gamma0=GAMMA0, omega_r=OMEGA_R, washout=1.0),
        MATCHED: gradient(plant, **shared, mu=GAMMA0 @ [MU, MU]),
        EQUAL: gradient(plant, **shared, mu=MU),
        PUBLISHED: newton(plant, **shared, mu=MU, gamma0=GAMMA0, omega_r=OMEGA_R, washout=None),
    }


def reproduce(folder: str | os.PathLike[str]) -> str:
    """Run the example, write the counterparts of Figs. 1 to 5 into `folder`, and return the report."""
    out = Path(folder)
    out.mkdir(parents=True, exist_ok=True)
    diagrams = example_diagrams()
    runs = {name: simulate(diagram, DURATION) for name, diagram in diagrams.items()}
    render(diagrams[MATCHED], out / "fig1_gradient.svg", title="Fig. 1. Gradient scheme")
    render(diagrams[NEWTON], out / "fig2_newton.svg", title="Fig. 2. Newton scheme, with the washout")
    compared = {name: runs[name] for name in (NEWTON, MATCHED, EQUAL)}
    plt.close(plot(compared, signals=["J"], title="Fig. 3. Cost", path=out / "fig3_cost.png"))
    path = out / "fig4_parameters.png"
    plt.close(plot(compared, signals=["theta"], optimum=OPTIMUM, title="Fig. 4. Parameters", path=path))
    _plot_hessian(runs[NEWTON], out / "fig5_hessian.png")
    return f"{_table(runs)}\n\n{_claims(runs)}\n\nFigures 1 to 5 are in {out}"


def _plot_hessian(run: Result, path: Path) -> None:
    figure = plot(run, signals=["gamma_inverse"], title="Fig. 5. Hessian estimate; thin lines are H")
    for level in np.unique(HESSIAN):
        figure.axes[0].axhline(level, color="0.2", linewidth=0.6)
    figure.axes[0].set_ylim(-1, 12)
    figure.set_figheight(4.5)
    save_picture(figure, path)
    plt.close(figure)


def _mean_at(run: Result, signal: str, times: Any) -> Array:
    return run.averaged(signal)[run.t.searchsorted(np.asarray(times) - 1e-9)]


def _error(run: Result, times: Any) -> Any:
    return np.linalg.norm(_mean_at(run, "theta", times) - OPTIMUM, axis=-1)


def _hessian_gap(run: Result, t: float) -> float:
    return float(np.abs(_mean_at(run, "gamma_inverse", t) / HESSIAN - 1).max())


def _decay_rates(run: Result) -> Array:
    """Fit a linear system to the averaged error, once Γ has settled, and return the rates of its modes."""
    spacing = 10.0
    errors = _mean_at(run, "theta", np.arange(250, DURATION, spacing)) - OPTIMUM
    transition = np.linalg.lstsq(errors[:-1], errors[1:])[0]
    return np.sort(-np.log(np.abs(np.linalg.eigvals(transition))) / spacing)[::-1]


def _table(runs: dict[str, Result]) -> str:
    times = [60, 300, DURATION]
    lines = [
        f"Distance of the averaged theta from the optimum, {np.linalg.norm(THETA0 - OPTIMUM):.3f} at the start",
        " " * 22 + "".join(f"{t:>7} s" for t in times),
    ]
    return "\n".join(
        lines
        + [f"  {name:20}" + "".join(f"{e:9.3f}" for e in _error(run, times)) for name, run in runs.items()]
    )


def _claims(runs: dict[str, Result]) -> str:
    error = {name: _error(run, 300) for name, run in runs.items()}
    peaks = np.max([np.abs(run["theta_rate"]).max(axis=0) for run in runs.values()], axis=0)

    def against(name: str) -> str:
        verdict = "behind" if error[name] > error[NEWTON] else "ahead of"
        return f"{name}: error {error[name]:.3f} at 300 s, {verdict} Newton"

    def listed(values: Array, digits: int) -> str:
        return " and ".join(f"{value:.{digits}f}" for value in values)

    rows = {
        "Newton reaches the extremum within 300 s": (
            f"{1 - error[NEWTON] / np.linalg.norm(THETA0 - OPTIMUM):.0%} of the error is gone by then "
            f"({error[NEWTON]:.3f} is left)"
        ),
        "The gradient scheme lags far behind": f"{against(MATCHED)}; {against(EQUAL)}",
        "The Hessian estimate reaches H in 60 s": (
            f"every entry is within {_hessian_gap(runs[NEWTON], 60):.1%} with the washout, "
            f"but up to {_hessian_gap(runs[PUBLISHED], 60):.0%} off without it"
        ),
        f"Every parameter converges at alpha mu / 2 = {ALPHA * MU / 2:g} per second": (
            f"the two modes decay at {listed(_decay_rates(runs[NEWTON]), 4)} per second"
        ),
        f"The update rates stay within {listed(np.sqrt(ALPHA * OMEGA), 4)}": f"they peak at {listed(peaks, 4)}",
    }
    return "\n".join(
        f"Paper:    {claim}\n" + textwrap.fill(f"Measured: {found}", 100, subsequent_indent=" " * 10) + "\n"
        for claim, found in rows.items()
    ).rstrip()
