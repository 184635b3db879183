"""Find the dilution rate at which a continuous bioreactor is most productive.

The probe must be slow beside the reactor, which settles in a few time units.
"""

from bdseek import blocks, diagrams


def growth(x):
    return 0.55 * x[1]


def reactor(t, x, dilution):
    biomass, substrate = x
    return [(growth(x) - dilution) * biomass, -1.5 * growth(x) * biomass + (2 - substrate) * dilution]


plant = blocks.ODEPlant(reactor, cost=lambda t, x: 3 * growth(x) * x[0], x0=[0.1, 1])
# Above a dilution rate of 1.1 the biomass washes out, so the bounds stay below it.
seeker = diagrams.classic(
    plant, theta0=0.3, omega=0.08, amplitude=0.03, gain=5e-4, washout=0.02, bounds=(0.1, 0.9), goal="max"
)
diagrams.render(seeker, "bioreactor.svg")

result = diagrams.simulate(seeker, 2500)
result.plot(title="Bioreactor: productivity J and dilution rate θ").savefig("bioreactor.png", dpi=90)
