"""`adaptive_newton` with no setting, beside its rivals, on the machines of tests/machines.py.

    python tests/benchmarks/seeking.py [still] [troubled] [jobs] [--methods NAME...] [--seeds 5] [--sizes 2 4 8]

It needs the packages cma and Py-BOBYQA. The gradient law gets the best of six gains for each case. The constants of
`adaptive_newton` were chosen on other draws of these machines. No figure depends on the hardware.
"""

import argparse
import functools
import itertools
import sys
from pathlib import Path

import numpy as np
from seeking_rivals import bobyqa, cma_es, nelder_mead

sys.path.append(str(Path(__file__).parents[1]))

from machines import MAPS, PID, TROUBLES, Beam, Chiller, Landscape, Transmission
from seekers import GAINS, adaptive, gradient_law

METHODS = {
    "adaptive_newton": [adaptive],
    "gradient-law": [functools.partial(gradient_law, gain=gain) for gain in GAINS],
    "Nelder-Mead": [nelder_mead],
    "Py-BOBYQA": [bobyqa],
    "CMA-ES": [cma_es],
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

    for name in sorted(methods.keys() - {"gradient-law"}):
        errors = [Beam(seed).run(METHODS[name][0]).score() for seed in draws(60)]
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["still", "troubled", "jobs"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--sizes", nargs="+", type=int, default=[2, 4, 8], help="parameters of still machines"
    )
    given = parser.parse_args()
    parts = {"still": functools.partial(still, sizes=given.sizes), "troubled": troubled, "jobs": jobs}
    for part in given.parts:
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        parts[part]({name: METHODS[name] for name in given.methods}, seeds)


if __name__ == "__main__":
    main()
