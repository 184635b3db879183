"""Methods for the machines of `machines.py` and `sites.py`: ours with no setting, and the bounded gradient law."""

import functools
import itertools

import numpy as np
from scipy import optimize

from bdseek import diagrams

GAINS = (1, 2, 4, 8, 16, 32)


def adaptive(machine, seed=0):
    """It is told only the start, the top speed, the sample time and what the machine declares."""
    origin = machine.start if machine.bounds is None else 0.0  # so that many machines share one controller
    start, rates = machine.start - origin, np.broadcast_to(machine.step / machine.dt, len(machine.start))
    settings = {**machine.settings, "bounds": machine.bounds, "seed": seed}
    controller = _controller(tuple(start), tuple(rates), machine.dt, **settings)
    controller.reset()
    while True:
        reading = machine.measure(origin + controller.theta, origin + controller.estimate)
        controller.step(*reading) if isinstance(reading, tuple) else controller.step(reading)


@functools.lru_cache(maxsize=8)
def _controller(theta0, max_rate, dt, limits=None, conditions=(), **settings):
    settings |= {"bounds": optimize.Bounds(*np.transpose(limits))} if limits else {}
    settings["conditions"] = dict(conditions) or None
    scheme = diagrams.adaptive_newton(None, theta0=theta0, max_rate=max_rate, dt=dt, **settings)
    return diagrams.Controller(scheme, dt, history=0)


def gradient_law(machine, gain):
    """θ ← θ + step cos(ωk + gain J), with 10 to 17.5 samples a period. It is told the scale and offset of J."""
    omega = 2 * np.pi / 17.5 * np.linspace(1, 1.75, len(machine.start))
    theta = estimate = machine.start
    for k in itertools.count():
        cost = (machine.measure(theta, estimate) - machine.offset) / machine.scale
        theta = theta + machine.step * np.cos(omega * k + gain * cost)
        estimate = estimate + (theta - estimate) / 20


def on_site(site):
    """`adaptive_newton` on a machine of `sites.py`, told what a user would declare."""
    bounds = site.bounds and tuple(
        map(tuple, np.broadcast_to(np.transpose(site.bounds), (len(site.start), 2)))
    )
    settings = {**site.settings, "limits": bounds, "conditions": tuple(site.conditions.items())}
    controller = _controller(tuple(site.start), tuple(site.step / site.dt), site.dt, **settings)
    controller.reset()
    while True:
        uncertainty = controller.uncertainty if site.knows_its_optimum else site.step
        for J, theta, conditions, margins, age in site.apply(
            controller.theta, controller.estimate, uncertainty
        ):
            controller.learn(J, theta, conditions=conditions, margins=margins, age=age * site.dt)
        controller.advance(site.coming())
