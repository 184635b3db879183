"""The example of Karimi, Mojiri, Ghadiri-Modarres and Mohammadpour, "Multivariable Newton-Based Extremum Seeking
with Bounded Update Rates": its figures, and its claims and theorems beside what the runs show."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

from ...blocks.core.arguments import Array
from ...blocks.plants.maps import QuadraticMap
from ..analysis.rates import predicted_rates
from ..averaged.averaged_system import average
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
_FACTOR = 10.0
"""By which ω and α are changed, to see how the final neighbourhood follows them."""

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
    return f"{_table(runs)}\n\n{_beside(_claims(runs) | _theorems())}\n\nFigures 1 to 5 are in {out}"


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


def _claims(runs: dict[str, Result]) -> dict[str, str]:
    error = {name: _error(run, 300) for name, run in runs.items()}
    peaks = np.max([np.abs(run["theta_rate"]).max(axis=0) for run in runs.values()], axis=0)

    def against(name: str) -> str:
        verdict = "behind" if error[name] > error[NEWTON] else "ahead of"
        return f"{name}: error {error[name]:.3f} at 300 s, {verdict} Newton"

    def listed(values: Array, digits: int) -> str:
        return " and ".join(f"{value:.{digits}f}" for value in values)

    return {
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


def neighbourhood(scheme: str, faster: float = 1.0, alpha: float = ALPHA) -> float:
    """Return how far from θ* the final orbit of a scheme reaches, with probes that are `faster` times as fast."""
    plant, shared = (
        QuadraticMap(HESSIAN, OPTIMUM),
        {"theta0": OPTIMUM, "omega": faster * OMEGA, "alpha": alpha},
    )
    if scheme == NEWTON:
        loop = newton(plant, **shared, mu=MU, gamma0=np.linalg.inv(HESSIAN), omega_r=OMEGA_R, washout=1.0)
    else:
        loop = gradient(plant, **shared, mu=MU)
    rest = average(loop).equilibrium()
    return float(np.max(np.abs(rest.bias) + rest.ripple))


def critical_coupling(diagonal: Array, pattern: Array, most: float) -> float:
    """Return the ε at which the Newton scheme turns unstable, as a Hessian's off-diagonal `pattern` grows.

    ε is the paper's measure: the largest share that a row's other entries add up to, of its diagonal entry.
    It is sought up to `most`, where H must still be positive definite.
    """
    unit = pattern / np.max(pattern.sum(axis=1) / diagonal)

    def slowest_rate(coupling: float) -> float:
        hessian = np.diag(diagonal) + coupling * unit
        settings: dict[str, Any] = {
            "alpha": ALPHA,
            "mu": MU,
            "gamma0": np.linalg.inv(hessian),
            "washout": 1.0,
        }
        return predicted_rates(newton(QuadraticMap(hessian), theta0=0 * diagonal, **settings), optimum=0)[-1]

    return brentq(slowest_rate, 0.3, most, xtol=0.005)


def _theorems() -> dict[str, str]:
    def shrinking(scheme: str) -> str:
        radius = neighbourhood(scheme)
        by_omega = np.log(neighbourhood(scheme, faster=_FACTOR) / radius) / np.log(_FACTOR)
        by_alpha = np.log(radius / neighbourhood(scheme, alpha=ALPHA / _FACTOR)) / np.log(_FACTOR)
        return f"within {radius:.4f} here, which goes as omega^{by_omega:.2f} and alpha^{by_alpha:.2f}"

    of_two = critical_coupling(HESSIAN.diagonal(), 1 - np.eye(2), 1.1)
    of_three = critical_coupling(np.array([10.0, 5, 5]), np.array([[0.0, 1, 1], [1, 0, 0], [1, 0, 0]]), 0.7)
    order = "ends within O(1/omega + sqrt(alpha/omega)) of the optimum"
    return {
        f"Theorem: the gradient scheme {order}": shrinking(EQUAL),
        f"Theorem: the Newton scheme {order}": shrinking(NEWTON),
        "That theorem holds for any coupling below 1: a row's other entries over its diagonal entry of H": (
            f"with the example's diagonal the scheme is lost at a coupling of {of_two:.2f}, but with the diagonal "
            f"(10, 5, 5), and the first parameter coupled to the others, at {of_three:.2f}"
        ),
    }


def _beside(rows: dict[str, str]) -> str:
    def wrapped(title: str, text: str) -> str:
        return textwrap.fill(f"{title:10}{text}", 100, subsequent_indent=" " * 10)

    return "\n\n".join(
        f"{wrapped('Paper:', claim)}\n{wrapped('Measured:', found)}" for claim, found in rows.items()
    )
