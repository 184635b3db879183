"""Newton source seeking with a unicycle, after Todorovski and Krstić (arXiv 2307.11923).

The vehicle turns at a constant rate, senses only the field where it stands, and steers by its forward speed.
"""

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

SOURCE = np.array([1.0, -1.0])
OMEGA, ALPHA, P = 15.0, 2.0, 0.61
SWAY = ALPHA * OMEGA ** (P - 1)  # how far the probe moves the vehicle back and forth

vehicle = blocks.ODEPlant(
    dynamics=lambda t, x, speed: speed * np.array([np.cos(t), np.sin(t)]),
    cost=lambda t, x: 5 - 0.005 * np.sum((x - SOURCE) ** 2),
    x0=[4, -4],
)

seeker = diagrams.Diagram("unicycle")
seeker.add("plant", vehicle)
seeker.add("mean", blocks.LowPass(1.0, start=0.0))
seeker.SUM("+-", name="error")
seeker.add("source", blocks.SinusoidalSource(OMEGA))
seeker.add("probe", blocks.Dither(OMEGA, SWAY))
seeker.add("demodulator", blocks.GradientEstimator(OMEGA, SWAY))
seeker.add("hessian", blocks.DitherHessianEstimator(OMEGA, SWAY))
seeker.add("riccati", blocks.RiccatiFilter(-1.0, omega_r=0.3))  # the paper's d is −Γ
seeker.add("gain", blocks.Descent(ALPHA / 2, newton=True))
seeker.SUM("++", name="speed")
seeker.chain("plant", "error.0", "demodulator.J", "gain.G", "speed.0", "plant")
seeker.chain("plant", "mean", "error.1", "hessian.J", "riccati", "gain.gamma")
seeker.connect("source", "probe.angle", "demodulator.angle", "hessian.angle")
seeker.connect("probe.S_rate", "speed.1")
seeker.label("x", "plant.x")
diagrams.render(seeker, "unicycle.svg")

result = diagrams.simulate(seeker, 50)
position, d = result["x"], -result["riccati"][:, 0, 0]

figure, (field, history) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
field.plot(*position.T, linewidth=0.5)
field.plot(*position[0], "ko", label="start")
field.plot(*SOURCE, "r*", markersize=12, label="source")
field.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
field.legend()
history.plot(result.t, d)
history.axhline(100, color="k", linestyle=":", label="inverse curvature of the field")
history.set(xlabel="time (s)", ylabel="$d$")
history.legend()
figure.savefig("unicycle.png", dpi=90)
