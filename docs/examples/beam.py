"""Steer and focus a beam on a screen in 150 shots, with three quadrupoles and two steerers.

In the manner of Kaiser and others, "Reinforcement learning-trained optimisers and Bayesian optimisation for online
particle accelerator tuning", in linear optics. Only the last lines are the seeker; the rest stands in for the machine.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

from bdseek import diagrams

WANTED = np.array([[0.8e-3, 1e-4], [-0.5e-3, 1e-4]])  # the spot's place and size in metres, across and up
INCOMING = np.array([[4e-4, 2e-4, 0], [5e-5, 0, 3e-5]])  # place and slope of the centre and of two edge rays
DRIFTS = (0.428, 0), (0.224, 0.204), (0.199, 0.45)  # metres before and after each steerer


def drift(length):
    return np.array([[1, length], [0, 1]])


def spot(strengths, kicks):
    """Return the place and size in one plane."""
    rays = drift(0.175) @ INCOMING
    for strength, kick, (before, after) in zip(strengths, kicks, DRIFTS, strict=True):
        rays = drift(before) @ expm(0.122 * np.array([[0, 1], [-strength, 0]])) @ rays
        rays[1, 0] += kick
        rays = drift(after) @ rays
    return rays[0, 0], np.hypot(*rays[0, 1:])


def error(magnets):
    """Return the mean error of the spot in µm."""
    quadrupoles, (up, across) = magnets[:3], magnets[3:]
    return 1e6 * np.abs([spot(quadrupoles, [0, 0, across]), spot(-quadrupoles, [0, up, 0])] - WANTED).mean()


limits = {"q1": 72, "q2": 72, "q3": 72, "up": 6.2e-3, "across": 6.2e-3}  # in 1/m² and rad
seeker = diagrams.adaptive_newton(
    None,
    theta0={"q1": 10, "q2": -10, "q3": 10, "up": 0, "across": 0},
    max_rate={name: 0.06 * limit for name, limit in limits.items()},
    bounds={name: (-limit, limit) for name, limit in limits.items()},
    dt=1,
)
controller = diagrams.Controller(seeker, dt=1)
for _ in range(150):
    controller.step(error(controller.theta))
print(f"{error(controller.estimate):.0f} µm from the wanted spot")

history = controller.history
figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.semilogy(history["J"], ".", color="0.6", label="measured")
axes.semilogy([error(estimate) for estimate in history["theta_hat"]], label="at the estimate")
axes.set(xlabel="shot", ylabel="error (µm)")
axes.legend()
figure.savefig("beam.png", dpi=90)
