"""Heat a house through a winter's day, with a thermostat that switches at 19 and 21 °C."""

import numpy as np

from bdseek import blocks, diagrams

HOUR, DAY = 3600, 86400
CAPACITY, LOSS = 4e6, 200  # J/K and W/K


def outdoors(t):
    return 4 - 6 * np.cos(2 * np.pi * t / DAY)


class House(blocks.Dynamic):
    inputs, outputs = ["heat"], ["temperature"]

    def derivative(self, t, temperature, heat):
        return (heat - LOSS * (temperature - outdoors(t))) / CAPACITY


home = diagrams.Diagram()
home.add("house", House(x0=16.0))
home.add("thermostat", blocks.Relay(on=21, off=19, high=0, low=6000))  # the heater is off while it is warm
home.chain("house", "thermostat", "house")

result = diagrams.simulate(home, DAY, dt=60)
print(f"{len(result.events)} switchings, {result['thermostat'].mean() * DAY / HOUR / 1000:.1f} kWh")
result.plot(signals=["house", "thermostat"]).savefig("thermostat.png", dpi=90)
