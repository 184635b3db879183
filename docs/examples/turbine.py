"""Find a wind turbine's best torque gain and yaw in gusts that move the power far more than the probe does."""

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

HOUR, RADIUS, INERTIA, BEST_YAW = 3600, 63, 4e7, 6
SWEPT = 0.5 * 1.225 * np.pi * RADIUS**2
BEST_GAIN = SWEPT * 0.48 * (RADIUS / 8.1) ** 3

# Turbulence of 10%, and an anemometer that is 3% off, as sums of sines with random phases.
OMEGA = np.geomspace(0.002, 0.5, 30)
PHASES = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 30))
GUSTS = np.sqrt(OMEGA) * (1 + 40 * OMEGA) ** (-5 / 6)
GUSTS *= np.sqrt(2) / np.linalg.norm(GUSTS)


def wind(t):
    return (8 + np.sin(t / 3200)) * (1 + 0.1 * GUSTS @ np.sin(OMEGA * t + PHASES[0]))


def coefficient(tip_ratio):
    x = 1 / tip_ratio - 0.035
    return 0.5176 * (116 * x - 5) * np.exp(-21 * x) + 0.0068 * tip_ratio


class Turbine(blocks.Dynamic):
    """The state is the rotor's speed. More gain gives more power at once, and less when the rotor has slowed."""

    inputs = {"theta": (2,)}
    outputs = {"J": (), "log_wind": ()}

    def derivative(self, t, speed, theta):
        facing = wind(t) * np.cos(np.radians(theta[1] - BEST_YAW)) ** (2 / 3)
        caught = SWEPT * coefficient(RADIUS * speed / facing) * facing**3
        return (caught / speed - theta[0] * BEST_GAIN * speed**2) / INERTIA

    def compute(self, t, speed, theta):
        error = 0.03 * GUSTS @ np.sin(1.3 * OMEGA * t + PHASES[1])
        return np.log(theta[0] * speed**3), np.log(wind(t)) + error


seeker = diagrams.adaptive_newton(
    Turbine(x0=0.9),
    theta0={"gain": 1.5, "yaw": -8},
    max_rate={"gain": 0.02, "yaw": 0.3},
    bounds={"gain": (0.4, 1.9), "yaw": (-25, 25)},
    goal="max",
    dt=10,
    time_constant=7,
    conditions={"log_wind": (1.5, 2.6)},
)
result = diagrams.simulate(
    seeker, 6 * HOUR, dt=10, signals=["theta", "theta_hat", "uncertainty", "J"], tolerance=1e-5
)
print("gain and yaw:", result["theta_hat"][-1].round(2), "±", result["uncertainty"][-1].round(2))

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 5.5), layout="constrained")
for i, (name, best) in enumerate({"torque gain": 1, "yaw (°)": BEST_YAW}.items()):
    axes[i].plot(result.t / HOUR, result["theta"][:, i], color="0.75", linewidth=0.7, label="applied")
    axes[i].plot(result.t / HOUR, result["theta_hat"][:, i], label="estimate")
    axes[i].axhline(best, color="k", linestyle=":", label="best")
    axes[i].set(ylabel=name)
axes[0].legend(ncols=3)
axes[2].plot(result.t / HOUR, BEST_GAIN * np.exp(result["J"]) / 1e6, linewidth=0.7)
axes[2].set(xlabel="time (h)", ylabel="power (MW)")
figure.savefig("turbine.png", dpi=90)
