"""Brake one wheel at the slip that grips best, on a road whose friction curve is unknown.

An inner loop sets the brake torque so that the slip follows θ. The seeker measures the friction from the deceleration.
"""

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

GRAVITY, MASS, RADIUS, INERTIA = 9.81, 400.0, 0.3, 1.0
SLIP_LOOP, OMEGA = 200.0, 100.0  # rad/s
START = 35.0  # m/s


def friction(slip):
    """A curve of Burckhardt's form, for a wet road."""
    return 0.86 * (1 - np.exp(-34 * slip)) - 0.35 * slip


def slip_of(x):
    speed, spin = x
    return 1 - RADIUS * spin / speed


def quarter_car(t, x, wanted_slip):
    speed, spin = x
    deceleration = GRAVITY * friction(slip_of(x))
    road_torque = MASS * deceleration * RADIUS
    correction = SLIP_LOOP * (wanted_slip - slip_of(x)) * speed / RADIUS
    brake_torque = np.maximum(road_torque + INERTIA * (deceleration * spin / speed + correction), 0)
    return [-deceleration, (road_torque - brake_torque) / INERTIA]


first_slip = 0.3
car = blocks.ODEPlant(
    quarter_car, cost=lambda t, x: friction(slip_of(x)), x0=[START, START * (1 - first_slip) / RADIUS]
)
brakes = diagrams.gradient(
    car,
    theta0=first_slip,
    omega=OMEGA,
    alpha=0.02,
    mu=80,
    washout=10,
    lag=np.arctan(OMEGA / SLIP_LOOP),
    bounds=(0.02, 0.5),
    goal="max",
)
diagrams.render(brakes, "antilock_braking.svg")
result = diagrams.simulate(brakes, 4)  # slip has no meaning at a standstill, so stop just short of it
speed, slip = result["plant.x"][:, 0], slip_of(result["plant.x"].T)

figure, (curve, history) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
slips = np.linspace(0, 1, 300)
curve.plot(slips, friction(slips), "k", linewidth=0.8)
curve.plot(slip, result["J"], linewidth=3, label="visited")
curve.plot(slip[result.t > 3], result["J"][result.t > 3], linewidth=5, label="in the last second")
curve.set(xlabel="slip", ylabel="friction")
curve.legend()
history.plot(result.t, speed, label="seeking")
history.plot(result.t, START - GRAVITY * friction(1.0) * result.t, "k:", label="locked wheel")
history.set(xlabel="time (s)", ylabel="speed (m/s)")
history.legend()
figure.savefig("antilock_braking.png", dpi=90)
