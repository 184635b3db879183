"""What each heuristic of `adaptive_newton` buys: it is switched off, on the machine that it is meant for.

    python tests/benchmarks/seeking_heuristics.py

The figures are medians, and less is better. None depends on the hardware.
"""

import functools
import importlib
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from bdseek import diagrams

sys.path.append(str(Path(__file__).parents[1]))

import seekers
from machines import Beam, Landscape
from sites import Engine, Turbine, coloured


def troubled(trouble):
    return [
        Landscape("bowl", 4, 10, 0.02, seed, trouble).run(seekers.adaptive).paid()[500:].mean()
        for seed in range(3)
    ]


def yaw_in_gusts(seed):
    """The gusts move log power by 0.3, and last 20 readings."""
    scheme = diagrams.adaptive_newton(None, theta0=-14, max_rate=0.6, dt=1, goal="max", bounds=(-30, 20))
    controller = diagrams.Controller(scheme, 1)
    for gust in 0.3 * coloured(np.random.default_rng(seed), 4000, 20):
        controller.step(2 * np.log(np.cos(np.radians(controller.theta[0]))) + gust)
    return 100 * np.mean(np.sin(np.radians(controller.history["theta"][2000:])) ** 2)


def on_sites(build, count):
    return [build(seed).run(seekers.on_site).loss() for seed in range(count)]


MACHINES = {
    "beam, µm": lambda: [Beam(seed).run(seekers.adaptive).score() for seed in range(60)],
    "yaw in gusts, % lost": lambda: [yaw_in_gusts(seed) for seed in range(7)],
    "exact bowl, gap paid": lambda: [
        Landscape("bowl", 4, 100, 0, seed, budget=200).run(seekers.adaptive).paid().sum() for seed in range(9)
    ],
    **{f"{name}, gap paid": functools.partial(troubled, name) for name in ("moving", "jump", "level", "lag")},
    "turbine, % lost": functools.partial(on_sites, Turbine, 3),
    "engine, % lost": functools.partial(on_sites, Engine, 1),
}
HEURISTICS = [  # what it does, the value of a constant that switches it off, and the machine
    ("Choose among disturbances", "memory._SIMPLICITY", 1e9, "level, gap paid"),
    ("Forget faster on a misfit", "memory._MISFIT_FORGETTING", 0, "beam, µm"),
    ("Narrow the probe on a misfit", "doubt._MISFIT_CUT", 0, "beam, µm"),
    ("Reshape the probe faster on a misfit", "probe._MISFIT_HASTE", 0, "beam, µm"),
    ("Repeat less on an exact meter", "pace._RARER", 1, "beam, µm"),
    ("Loosen the priors on a misfit", "memory._LOOSENESS", 1, "exact bowl, gap paid"),
    ("Forget the slope when errors follow the offsets", "memory._TREND_WINDOW", 1e9, "moving, gap paid"),
    ("Relearn the slope at a new level", "fit._WAKING", 1, "jump, gap paid"),
    ("Carry a share of the last cost", "fit._CARRY", 0, "lag, gap paid"),
    ("Widen the probe until a bowl shows", "probe._NO_BOWL", 0, "yaw in gusts, % lost"),
    ("Fit the transients", "terms._TRANSIENT", 1e-9, "turbine, % lost"),
    ("Move the optimum with the conditions", "terms._CROSS", 1e-15, "engine, % lost"),
]


def score(machine):
    seekers._controller.cache_clear()
    return np.median(MACHINES[machine]())


def main():
    print("| Heuristic | Machine | With | Without |\n|---|---|---|---|")
    usual = functools.cache(score)
    for name, constant, off, machine in HEURISTICS:
        module, attribute = constant.split(".")
        with mock.patch.object(importlib.import_module(f"bdseek.blocks.adaptive.{module}"), attribute, off):
            without = score(machine)
        print(f"| {name} | {machine} | {usual(machine):.3g} | {without:.3g} |", flush=True)


if __name__ == "__main__":
    main()
