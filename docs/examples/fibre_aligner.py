"""Align a fibre in the dark: spiral outward until there is light, and then seek the most. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

CORE, RADIUS = np.array([22.0, -14.0]), 5.0
PITCH, SPEED = 8.0, 200.0


def coupled(theta):
    """The share of the light that enters the fibre."""
    return np.exp(-np.sum((theta - CORE) ** 2) / RADIUS**2)


class Spiral(blocks.Dynamic):
    """Its state is the angle, which turns so that the point moves at a constant speed."""

    inputs, outputs = [], ["position"]

    def compute(self, t, angle):
        return PITCH / (2 * np.pi) * angle * np.array([np.cos(angle), np.sin(angle)])

    def derivative(self, t, angle):
        return 2 * np.pi * SPEED / (PITCH * np.sqrt(1 + angle**2))


scan = diagrams.Diagram()
scan.add("spiral", Spiral(x0=0.0))
scan.connect("spiral", scan.OUTPORT(1))
climb = diagrams.gradient(None, theta0=[0, 0], omega=[200, 300], alpha=20, mu=5, goal="max")

aligner = diagrams.Diagram()
aligner.add("plant", coupled)
aligner.add("light", blocks.Relay(on=0.1, off=0.001))  # if the light is lost, the spiral goes on
aligner.FUNCTION(lambda light: 1 - light, name="dark")
aligner.add("scan", diagrams.enabled(scan))
aligner.add("climb", diagrams.enabled(climb))
aligner.SUM("++", name="position")
aligner.chain("plant", "light", "dark", "scan.enable", "position.0", "plant")
aligner.connect("plant", "climb.J")
aligner.chain("light", "climb.enable", "position.1")
aligner.declare(theta="position", goal="max")

result = diagrams.simulate(aligner, 5, dt=0.002)

controller = diagrams.Controller(aligner, dt=0.001)  # the spiral, the relay and the seeker as one
path = np.array([controller.step(coupled(controller.theta)) for _ in range(5000)])
print(
    f"{result['plant'][-1]:.1%} of the light in simulation, and {coupled(path[-1]):.1%} with the controller"
)

figure, (plane, history) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
plane.plot(*result["position"].T, linewidth=0.8)
plane.add_patch(plt.Circle(CORE, RADIUS, color="0.85"))
plane.set(aspect="equal", xlabel="x (µm)", ylabel="y (µm)")
history.plot(result.t, result["plant"], linewidth=0.8)
history.set(xlabel="time (s)", ylabel="share of the light")
figure.savefig("fibre_aligner.png", dpi=90)
