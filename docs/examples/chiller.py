"""Run a chiller at its least power through two days of changing load, behind a slow and noisy meter."""

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

HOUR, DAY = 3600, 86400


def power(t, theta):
    """In kW: the compressor, the tower's fan and the pump."""
    fan, flow = theta
    load = 1 + 0.15 * np.sin(2 * np.pi * t / DAY)
    return load * (200 + 30 * load / (fan + 0.15) + 1200 * load / flow) + 45 * fan**3 + 12 * (flow / 50) ** 3


meter = blocks.LinearSystem(([1], [300, 1])), blocks.Noise(0.5, period=10)
seeker = diagrams.adaptive_newton(
    diagrams.series(blocks.TimeVaryingMap(power), *meter),
    theta0={"fan": 0.9, "flow": 30},
    max_rate={"fan": 0.002, "flow": 0.1},
    bounds={"fan": (0.2, 1), "flow": (20, 80)},
    dt=10,
    time_constant=300,
)
result = diagrams.simulate(seeker, 2 * DAY, dt=300, signals=["theta", "theta_hat"])

grid = np.reshape(np.meshgrid(np.linspace(0.5, 0.8, 61), np.linspace(35, 55, 61)), (2, -1))
best = np.array([grid[:, power(t, grid).argmin()] for t in result.t])
excess = power(result.t, result["theta"].T) - power(result.t, best.T)
print(f"{excess[result.t > DAY].mean():.2f} kW above the least power, after the first day")

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 5.5), layout="constrained")
for i, name in enumerate(result.parameter_names):
    axes[i].plot(result.t / HOUR, result["theta"][:, i], color="0.75", linewidth=0.7, label="applied")
    axes[i].plot(result.t / HOUR, result["theta_hat"][:, i], label="estimate")
    axes[i].plot(result.t / HOUR, best[:, i], "k:", label="best")
    axes[i].set(ylabel=name)
axes[0].legend(ncols=3)
axes[2].plot(result.t / HOUR, excess, linewidth=0.7)
axes[2].set(xlabel="time (h)", ylabel="excess power (kW)", ylim=(0, 5))
figure.savefig("chiller.png", dpi=90)
