"""The gradient scheme, the paper's Newton scheme and the full Newton scheme on a strongly coupled map."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

hessian, optimum = np.array([[100, 30], [30, 20]]), np.array([2, 4])
plant = blocks.QuadraticMap(hessian, optimum)
start, rate = [2.5, 3], 0.01

# All three are asked for the same rate: the gradient scheme gets it in the map's stiff direction.
probe = {"theta0": start, "omega": [20, 30], "alpha": 0.1}
schemes = {
    "gradient": diagrams.gradient(plant, mu=2 * rate / (0.1 * np.linalg.norm(hessian, 2)), **probe),
    "newton": diagrams.newton(plant, mu=2 * rate / 0.1, gamma0=np.linalg.inv(hessian), omega_r=0.01, **probe),
    "full_newton": diagrams.full_newton(plant, theta0=start, max_rate=1.4, rate=rate),
}

# `simulate` foresees that the paper's scheme is unstable here, which is what the picture is to show.
warnings.filterwarnings("ignore", ".*averaged loop is unstable")

figure, (plane, decay) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for name, scheme in schemes.items():
    result = diagrams.simulate(scheme, 600)
    t, theta = result.t[::5], result.averaged("theta")[::5]
    plane.plot(*theta.T)
    decay.semilogy(t, np.linalg.norm(theta - optimum, axis=1), label=name)
decay.semilogy(t, np.linalg.norm(start - optimum) * np.exp(-rate * t), "k:", label=f"exp(−{rate} t)")
decay.set(xlabel="time (s)", ylabel="distance to the optimum")
decay.legend()

plane.plot(*start, "ko", *optimum, "k*")
plane.margins(0.15)
grid = np.stack(np.meshgrid(np.linspace(*plane.get_xlim()), np.linspace(*plane.get_ylim())), axis=-1)
cost = np.sum((grid - optimum) @ hessian * (grid - optimum), axis=-1) / 2
plane.contour(grid[..., 0], grid[..., 1], np.sqrt(cost), 12, colors="0.85", linewidths=0.8, zorder=0)
plane.set(xlabel="θ₁", ylabel="θ₂")
figure.savefig("coupled_map.png", dpi=110)
