"""Two firms find the Nash equilibrium of their prices, in the manner of Frihauf, Krstić and Başar."""

import numpy as np

from bdseek import blocks, diagrams


class Market(blocks.Static):
    """100 customers prefer the first firm, and 5 of them leave for each unit that it costs more. An item costs 30."""

    inputs = ("price_1", "price_2")
    outputs = ("profit_1", "profit_2")
    is_plant = True

    def compute(self, t, price_1, price_2):
        lost = 5 * (price_1 - price_2)
        return (100 - lost) * (price_1 - 30), lost * (price_2 - 30)


def firm(price, omega, amplitude, gain):
    """Each firm runs its own search, and knows only its own price and profit."""
    probe = {"omega": omega, "amplitude": amplitude, "demodulation_amplitude": amplitude}
    return diagrams.classic(None, theta0=price, gain=gain, washout=10, goal="max", **probe)


firms = [firm(50, omega=26.75, amplitude=0.075, gain=2), firm(36.667, omega=22, amplitude=0.05, gain=5)]

game = diagrams.Diagram("price game")
game.add("market", Market())
for i, scheme in enumerate(firms, 1):
    game.add(f"firm_{i}", diagrams.subsystem(scheme))
    game.connect(f"market.profit_{i}", f"firm_{i}")
    game.connect(f"firm_{i}", f"market.price_{i}")
    game.label(f"price_{i}", f"firm_{i}", ndim=0)

diagrams.render(game, "price_game.svg")
result = diagrams.simulate(game, 200)
result.plot(signals=["price_1", "price_2"], path="price_game.png")

# The same firms as two controllers, which might run on two computers.
first, second = (diagrams.Controller(scheme, dt=0.005) for scheme in firms)
market, asked = Market(), []
for _ in range(40_000):
    profit_1, profit_2 = market.compute(0, first.theta[0], second.theta[0])
    asked.append([first.step(profit_1)[0], second.step(profit_2)[0]])
print("the controllers' mean prices over the last 10 s:", np.mean(asked[-2000:], axis=0))
