"""`adaptive_newton` with no setting, beside its rivals, on the machines of tests/machines.py and tests/sites.py.

    python tests/benchmarks/seeking.py [still] [troubled] [jobs] [many] [field] [random] [--methods NAME...]

It needs the packages cma and Py-BOBYQA. Each rival gets the best of its settings for each case. The constants of
`adaptive_newton` were chosen on other draws of these machines. No figure depends on the hardware.
"""

import argparse
import functools
import itertools
import sys
from pathlib import Path

import numpy as np
from seeking_rivals import bobyqa, classic, cma_es, nelder_mead, simultaneous_perturbation

sys.path.append(str(Path(__file__).parents[1]))

from machines import MAPS, PID, TROUBLES, Beam, Chiller, Landscape, Transmission
from seekers import GAINS, adaptive, gradient_law, on_site
from sites import Engine, Farm, HeatPump, RandomSite, Reactor, Turbine


def grid(method, **choices):
    settings = itertools.product(*choices.values())
    return [functools.partial(method, **dict(zip(choices, values, strict=True))) for values in settings]


METHODS = {
    "adaptive_newton": [adaptive],
    "gradient-law": grid(gradient_law, gain=GAINS),
    "classic": grid(classic, width=(1.5, 4), gain=(1, 3, 10, 30)),
    "perturbation": grid(simultaneous_perturbation, width=(0.25, 1, 2), gain=(2, 5, 12, 30, 70)),
    "Nelder-Mead": grid(nelder_mead, first=(0.5, 1, 2, 5, 10)),
    "Py-BOBYQA": grid(bobyqa, first=(1, 3, 10)),
    "CMA-ES": grid(cma_es, first=(1, 3, 10)),
}
SITES = {
    "Turbine, read every 10 s": Turbine,
    "Turbine, read every 2 s": functools.partial(Turbine, dt=2),
    "Heat pump": HeatPump,
    "Reactor": Reactor,
    "Farm": Farm,
    "Engine": Engine,
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def still_scores(settings, cells, seeds):
    """Return (samples to settle, gap paid) for each cell and seed, with the method's best setting for the cell."""

    def cell(method, n, noise, shape, condition):
        runs = [Landscape(shape, n, condition, noise, seed).run(method) for seed in seeds]
        return [(run.settling(), run.paid().sum()) for run in runs]

    tries = ([cell(method, n, noise, *shape) for method in settings] for n, noise, shape in cells)
    return np.array([min(options, key=lambda runs: tuple(np.median(runs, axis=0))) for options in tries])


def still(methods, seeds, sizes):
    cells = list(itertools.product(sizes, (0, 0.01, 0.05), MAPS))
    row(
        "Still machines",
        "Runs that settle",
        "Gap paid",
        "Cells where the first method is faster",
        "Where it is not",
    )
    first = None
    for name, settings in methods.items():
        scores = still_scores(settings, cells, seeds)
        samples, paid = scores[..., 0], np.exp(np.log(scores[..., 1]).mean())
        medians = np.median(samples, axis=1)
        first = medians if first is None else first
        lost = [f"{cell}: {a:g} to {b:g}" for cell, a, b in zip(cells, first, medians, strict=True) if a > b]
        settled = f"{np.isfinite(samples).sum()} of {samples.size}"
        row(name, settled, f"{paid:.1f}", np.sum(first < medians), "; ".join(lost))


def troubled(methods, seeds):
    def paid(method, trouble):
        runs = [Landscape("bowl", 4, 10, 0.02, seed, trouble).run(method) for seed in seeds]
        return np.median([run.paid()[500:].mean() for run in runs])

    row("Mean gap paid", *TROUBLES)
    for name, settings in methods.items():
        row(name, *(f"{min(paid(method, trouble) for method in settings):.3f}" for trouble in TROUBLES))


def jobs(methods, seeds):
    def draws(each):
        return range(each * seeds.start, each * seeds.stop)

    for name, settings in methods.items():
        errors = min(
            ([Beam(seed).run(method).score() for seed in draws(60)] for method in settings), key=np.median
        )
        row(
            f"Beam, {name}",
            f"median {np.median(errors):.1f} µm, 9 in 10 under {np.quantile(errors, 0.9):.0f}",
        )
    if "adaptive_newton" not in methods:
        return
    excess = [Chiller(seed).run(adaptive).score() for seed in seeds]
    row("Chiller", f"median {np.median(excess):.2f} kW, worst {max(excess):.2f}")
    costs = [PID(seed).run(functools.partial(adaptive, seed=seed)).score() for seed in draws(3)]
    row("PID", f"median {np.median(costs):.3g}, worst {max(costs):.3g}")
    last, lowest = np.transpose([Transmission(seed).run(adaptive).score() for seed in draws(20)])
    breaches = f"{np.sum(lowest < 0.5)} of {len(lowest)} runs under the limit"
    row("Transmission", f"median {np.median(last):.4f}, worst {last.min():.4f}; {breaches}")
    samples = [Landscape("bowl", 20, 100, 0, seed, budget=450).run(adaptive).settling() for seed in seeds]
    row("20 parameters", f"settles in {np.median(samples):g} samples, at worst {max(samples):g}")


def many(methods, seeds):
    def samples(method, n):
        return np.median(
            [Landscape("bowl", n, 100, 0, seed, budget=50 * n).run(method).settling() for seed in seeds]
        )

    row("Samples to settle", "50 parameters", "100 parameters")
    for name, settings in methods.items():
        row(name, *(f"{min(samples(method, n) for method in settings):g}" for n in (50, 100)))


def standing_still(site):
    while True:
        site.apply(site.start, site.start, site.step)


def field(_, seeds):
    row("Per cent lost", "Standing still", "Median", "Worst")
    for name, build in SITES.items():
        runs = [build(seed).run(on_site) for seed in range(2 * seeds.start, 2 * seeds.stop)]
        losses, idle = [run.loss() for run in runs], build(seeds.start).run(standing_still).loss()
        row(name, f"{idle:.1f}", f"{np.median(losses):.2f}", f"{max(losses):.2f}")
    past, knocks = np.transpose([run.knock() for run in runs])
    row("Engine, degrees past the limit", "", f"{np.median(past):.1f}", f"{past.max():.1f}")
    row("Engine, per cent of cycles that knock", "", f"{np.median(knocks):.2f}", f"{knocks.max():.2f}")


def random(_, seeds):
    runs = [RandomSite(seed).run(on_site) for seed in range(10 * seeds.start, 10 * seeds.stop)]
    losses = [run.loss() for run in runs]
    wrong = [run.overconfident() for run in runs if run.knows_its_optimum]
    broken = [100 * np.mean(run.margin(run.thetas) < 0) for run in runs if run.is_limited]
    row("Random machines, per cent", "Median", "Mean", "9 in 10 under", "Worst")
    for name, values in {
        "Gap paid": losses,
        "Error over 3 × uncertainty": wrong,
        "Past the limit": broken,
    }.items():
        row(
            name,
            *(
                f"{x:.1f}"
                for x in (np.median(values), np.mean(values), np.quantile(values, 0.9), max(values))
            ),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["still", "troubled", "jobs", "field", "random"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--sizes", nargs="+", type=int, default=[2, 4, 8], help="parameters of still machines"
    )
    given = parser.parse_args()
    parts = {"still": functools.partial(still, sizes=given.sizes), "troubled": troubled, "jobs": jobs}
    parts |= {"many": many, "field": field, "random": random}
    for part in given.parts:
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        parts[part]({name: METHODS[name] for name in given.methods}, seeds)


if __name__ == "__main__":
    main()
