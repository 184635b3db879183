"""The paper's Newton example in diffrax and in Jaxonomy.

Each function builds the model and returns a call that runs it, and gives the times and θ₁, θ₂, Γ₁₁, Γ₁₂, Γ₂₂.
"""

import logging

import diffrax
import jax
import jax.numpy as jnp
import jaxonomy
import numpy as np
from jaxonomy.library import Clock, Integrator, ReduceBlock
from rivals import DURATION, GAMMA0, HALF, MU, OMEGA, ROWS_PER_SECOND, SPEED, THETA0, WEIGHTS, cost, riccati

jax.config.update("jax_enable_x64", True)
logging.getLogger("jaxonomy").setLevel(logging.WARNING)
_MOST_STEPS = 400_000


def estimate(psi, high):
    wave = jnp.cos(psi)
    return WEIGHTS * (jnp.outer(wave, wave) - HALF) * high


def with_diffrax(rtol):
    def rate(t, x, _):
        high, gamma = cost(x[1:3]) - x[0], x[3:].reshape(2, 2)
        psi = OMEGA * t + gamma @ MU * high
        return jnp.concatenate([high[None], SPEED * jnp.sin(psi), riccati(gamma, estimate(psi, high))])

    times = np.linspace(0, DURATION, DURATION * ROWS_PER_SECOND + 1)
    x0 = np.array([cost(THETA0), *THETA0, *GAMMA0.ravel()])
    options = {
        "saveat": diffrax.SaveAt(ts=times),
        "stepsize_controller": diffrax.PIDController(rtol, rtol / 100),
        "max_steps": _MOST_STEPS,
    }
    term, solver = diffrax.ODETerm(rate), diffrax.Tsit5()
    solve = jax.jit(lambda start: diffrax.diffeqsolve(term, solver, 0, DURATION, None, start, **options).ys)
    return lambda: (times, np.asarray(solve(x0))[:, [1, 2, 3, 4, 6]])


def with_jaxonomy(rtol):
    builder = jaxonomy.DiagramBuilder()

    def block(function, *sources):
        added = builder.add(ReduceBlock(len(sources), lambda inputs: function(*inputs)))
        for source, port in zip(sources, added.input_ports, strict=True):
            builder.connect(source.output_ports[0], port)
        return added

    clock, level, theta, gamma = builder.add(Clock(), *map(Integrator, (cost(THETA0), THETA0, GAMMA0)))
    high = block(jnp.subtract, block(cost, theta), level)
    psi = block(lambda t, matrix, j: OMEGA * t + matrix @ MU * j, clock, gamma, high)
    speed = block(lambda phase: SPEED * jnp.sin(phase), psi)
    change = block(lambda matrix, h: riccati(matrix, h).reshape(2, 2), gamma, block(estimate, psi, high))
    for rate, state in ((high, level), (speed, theta), (change, gamma)):
        builder.connect(rate.output_ports[0], state.input_ports[0])
    diagram = builder.build()
    context, signals = (
        diagram.create_context(),
        {"theta": theta.output_ports[0], "gamma": gamma.output_ports[0]},
    )
    options = jaxonomy.SimulatorOptions(rtol=rtol, atol=rtol / 100, buffer_length=_MOST_STEPS)

    def run():
        result = jaxonomy.simulate(diagram, context, (0.0, DURATION), options, recorded_signals=signals)
        matrices = np.reshape(result.outputs["gamma"], (-1, 4))
        return np.asarray(result.time), np.column_stack([result.outputs["theta"], matrices[:, [0, 1, 3]]])

    return run
