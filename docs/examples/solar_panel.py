"""Track the peak power of a 60-cell solar panel while a cloud passes. The parameter is the panel's voltage."""

import matplotlib.pyplot as plt
import numpy as np

from bdseek import blocks, diagrams

SERIES, SHUNT = 0.3, 300.0  # ohms
SATURATION, THERMAL = 1e-7, 2.05  # the diode's current in A, and its voltage scale in V over all cells


def sunlight(t):
    """The share of full sun."""
    return np.interp(t, [0, 6, 8, 14, 16], [1, 1, 0.2, 0.2, 0.8])


def power(t, voltage):
    """The single-diode model, whose implicit equation for the current takes a few of Newton's steps."""
    photocurrent = current = 9.0 * sunlight(t)
    for _ in range(6):
        junction = voltage + SERIES * current
        diode = SATURATION * np.exp(junction / THERMAL)
        excess = photocurrent - (diode - SATURATION) - junction / SHUNT - current
        current = current + excess / (1 + SERIES * (diode / THERMAL + 1 / SHUNT))
    return voltage * current


tracker = diagrams.classic(
    blocks.TimeVaryingMap(power), theta0=22, omega=200, amplitude=0.3, gain=0.6, washout=20, goal="max"
)
diagrams.render(tracker, "solar_panel.svg")
result = diagrams.simulate(tracker, 22)

times, voltages = np.linspace(0, 22, 221), np.linspace(20, 36, 1601)
curves = power(times[:, None], voltages)
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
top.plot(result.t, result.averaged("J"), label="tracked")
top.plot(times, curves.max(axis=1), "k:", label="peak")
top.set(ylabel="power (W)")
top.legend()
bottom.plot(result.t, result["theta_hat"])
bottom.plot(times, voltages[curves.argmax(axis=1)], "k:")
bottom.set(xlabel="time (s)", ylabel="voltage (V)")
figure.savefig("solar_panel.png", dpi=90)
