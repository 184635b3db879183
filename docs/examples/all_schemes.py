"""Every scheme on one noisy, coupled map. Each is tuned on some noise, and then judged on other noise."""

import functools
import inspect
import warnings

import bdsim
import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

HESSIAN, OPTIMUM, START = np.array([[5.5, 4.5], [4.5, 5.5]]), [1.5, -0.5], [0, 0]
NOISE, DT, DURATION = 0.05, 0.05, 120
OMEGA, MAX_RATE, GAMMA0 = np.array([10, 15]), 3, 0.1
COMMON = {"theta0": START, "omega": OMEGA}

# The probe's amplitude, the gain, and the rate of a Riccati filter or of the probe's decay.
KNOBS = {
    "a": [0.025, 0.05, 0.1, 0.2, 0.4, 0.8],
    "k": [0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28, 2.56, 5.12],
    "r": [0.002, 0.006, 0.02, 0.06, 0.2],
}
FIRST_TRY = {"a": 0.4, "k": 0.08, "r": 0.006}
TUNING_SEED, JUDGING_SEEDS = 0, range(1, 8)


def gradient(plant, a, k):
    alpha = a**2 * OMEGA
    return diagrams.gradient(plant, alpha=alpha, mu=2 * k / alpha, washout="auto", **COMMON)


def newton(plant, a, k, r):
    alpha = a**2 * OMEGA
    return diagrams.newton(plant, alpha=alpha, mu=2 * k / alpha.mean(), gamma0=GAMMA0, omega_r=r, **COMMON)


def full_newton(plant, a, k):
    return diagrams.full_newton(plant, ripple=a, rate=k, max_rate=MAX_RATE, gamma0=GAMMA0, **COMMON)


def classic(plant, a, k):
    return diagrams.classic(plant, amplitude=a, gain=k, **COMMON)


def classic_newton(plant, a, k, r):
    return diagrams.classic_newton(plant, amplitude=a, gain=k, gamma0=GAMMA0, omega_r=r, **COMMON)


def unbiased(plant, a, k, r):
    return classic(plant, blocks.DecayingAmplitude(a, a / 4, rate=r), k)


def stochastic(plant, a, k):
    return diagrams.classic(plant, amplitude=a, gain=k, probe="stochastic", **COMMON)


def scheduled_newton(plant, a, k):
    """It takes one parameter, so each gets its own."""
    loop = diagrams.Diagram()
    loop.add("plant", plant)
    loop.add("theta", bdsim.blocks.Mux(2))
    loop.connect("theta", "plant")
    for i, (start, omega) in enumerate(zip(START, OMEGA, strict=True)):
        seeker = diagrams.scheduled_newton(
            None, theta0=start, omega=omega, amplitude=a, min_amplitude=a / 4, gain=k
        )
        loop.add(f"seeker_{i}", diagrams.subsystem(seeker))
        loop.chain("plant", f"seeker_{i}", f"theta.{i}")
    return loop


def proportional_integral(plant, a, k):
    """It needs a lag ahead of the map, which cuts its probe down to a."""
    lagging = diagrams.series(blocks.LowPass(1.0, start=START), plant)
    return diagrams.proportional_integral(
        lagging, amplitude=a * OMEGA, gain=2 * k, integral_time=a * OMEGA / (2 * k), cutoff=30, **COMMON
    )


def adaptive_newton(plant):
    return diagrams.adaptive_newton(plant, theta0=START, max_rate=MAX_RATE, dt=DT)


SCHEMES = [
    *(gradient, newton, full_newton, classic, classic_newton),
    *(unbiased, stochastic, scheduled_newton, proportional_integral, adaptive_newton),
]


def excess(scheme, settings, seed, duration=DURATION):
    """The true cost above the best, probe included, as a mean over each 2 s. Infinite if the run fails."""
    plant = diagrams.series(blocks.QuadraticMap(HESSIAN, OPTIMUM), blocks.Noise(NOISE, period=DT, seed=seed))
    try:
        with warnings.catch_warnings(action="ignore"):  # the search for good settings passes bad ones
            result = diagrams.simulate(scheme(plant, **settings), duration, dt=DT)
    except (diagrams.SimulationError, ValueError):
        return np.full(duration // 2, np.inf)
    (true_cost,) = (name for name in result if name.endswith("quadraticmap"))
    return result[true_cost][:-1].reshape(duration // 2, -1).mean(axis=1)


def knobs_of(scheme):
    return list(inspect.signature(scheme).parameters)[1:]


def best_settings(scheme):
    """Turn one knob at a time to the value that pays the least over a run, until none moves."""

    @functools.cache
    def paid(**settings):
        return excess(scheme, settings, TUNING_SEED).mean()

    best, last = {knob: FIRST_TRY[knob] for knob in knobs_of(scheme)}, None
    while best != last:
        last = best
        for knob in best:
            best = min([best, *(best | {knob: value} for value in KNOBS[knob])], key=lambda s: paid(**s))
    return best


def draw(runs):
    """A panel for each scheme, best first: the median run, the range of all, and the other schemes in grey."""
    figure, panels = plt.subplots(2, 5, figsize=(12, 5), sharex=True, sharey=True, layout="constrained")
    t = np.arange(1, DURATION, 2)
    paid = {name: np.median(curves.mean(axis=1)) for name, curves in runs.items()}
    for panel, name in zip(panels.flat, sorted(runs, key=paid.get), strict=True):
        for curves in runs.values():
            panel.semilogy(t, np.median(curves, axis=0), color="0.85", linewidth=0.8)
        panel.fill_between(
            t, runs[name].min(axis=0), runs[name].max(axis=0), alpha=0.25, linewidth=0, zorder=2
        )
        panel.semilogy(t, np.median(runs[name], axis=0))
        panel.set_title(f"{name}\nmean {paid[name]:.3f}", fontsize=10)
        panel.set(xlim=(0, DURATION), ylim=(3e-3, 5))
    figure.supxlabel("time (s)", fontsize=10)
    figure.supylabel("cost above the best, probe included", fontsize=10)
    figure.savefig("all_schemes.png", dpi=100)


if __name__ == "__main__":
    runs = {}
    for scheme in SCHEMES:
        settings = best_settings(scheme)
        runs[scheme.__name__] = curves = np.array([excess(scheme, settings, seed) for seed in JUDGING_SEEDS])
        print(scheme.__name__, settings, "mean excess of each run:", curves.mean(axis=1).round(3), flush=True)
    draw(runs)
