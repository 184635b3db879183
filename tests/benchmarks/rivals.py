"""The paper's Newton example without bdseek. Each function returns θ₁, θ₂, Γ₁₁, Γ₁₂, Γ₂₂ at every whole second."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from pathsim import Connection, Simulation
from pathsim.blocks import ODE, Function, Integrator, Scope, Source
from pathsim.solvers import RK4
from scipy.integrate import solve_ivp

DURATION, ROWS_PER_SECOND = 600, 100
HESSIAN, OPTIMUM = np.array([[3, 1], [1, 4.5]]), np.array([2.0, 4.0])
THETA0, GAMMA0 = np.array([2.5, 3.0]), np.array([[0.1, -0.001], [-0.001, 0.02]])
OMEGA, MU = np.array([20.0, 30.0]), np.array([0.2, 0.2])
SPEED, RIPPLE = np.sqrt(0.1 * OMEGA), np.sqrt(0.1 / OMEGA)
WEIGHTS = (4 + 12 * np.eye(2)) / np.outer(RIPPLE, RIPPLE)
HALF = np.eye(2) / 2


def cost(theta):
    error = theta - OPTIMUM
    return 0.5 * error @ HESSIAN @ error


def estimate(psi, high):
    wave = np.cos(psi)
    return WEIGHTS * (np.outer(wave, wave) - HALF) * high


def riccati(gamma, hessian):
    return 0.1 * (gamma - gamma @ hessian @ gamma).ravel()


def with_solve_ivp(rtol):
    def rate(t, x):
        high, gamma = cost(x[1:3]) - x[0], x[3:].reshape(2, 2)
        psi = OMEGA * t + gamma @ MU * high
        return np.concatenate([[high], SPEED * np.sin(psi), riccati(gamma, estimate(psi, high))])

    times = np.linspace(0, DURATION, DURATION * ROWS_PER_SECOND + 1)
    x0 = [cost(THETA0), *THETA0, *GAMMA0.ravel()]
    solution = solve_ivp(rate, (0, DURATION), x0, "DOP853", times, rtol=rtol, atol=rtol / 100)
    return solution.y[[1, 2, 3, 4, 6], ::ROWS_PER_SECOND].T


def with_pathsim(steps_per_second, duration):
    clock, plant = Source(lambda t: t), Function(lambda *theta: cost(np.array(theta)))
    level, high = ODE(lambda x, u, t: u[0] - x, cost(THETA0)), Function(lambda j, eta: j - eta)
    phase = Function(lambda t, j, *gamma: tuple(OMEGA * t + np.reshape(gamma, (2, 2)) @ MU * j))
    demodulator, theta = Function(lambda *psi: tuple(SPEED * np.sin(psi))), Integrator(THETA0)
    hessian = Function(lambda j, *psi: tuple(estimate(np.array(psi), j).ravel()))
    gamma = ODE(lambda x, u, t: riccati(x.reshape(2, 2), np.reshape(u, (2, 2))), GAMMA0.ravel())
    scope = Scope()
    wires = [
        Connection(theta[0:2], plant[0:2], scope[0:2]),
        Connection(plant, level, high[0]),
        Connection(level, high[1]),
        Connection(clock, phase[0]),
        Connection(high, phase[1], hessian[0]),
        Connection(gamma[0:4], phase[2:6], scope[2:6]),
        Connection(phase[0:2], demodulator[0:2], hessian[1:3]),
        Connection(demodulator[0:2], theta[0:2]),
        Connection(hessian[0:4], gamma[0:4]),
    ]
    parts = [clock, plant, level, high, phase, demodulator, theta, hessian, gamma, scope]
    Simulation(parts, wires, dt=1 / steps_per_second, Solver=RK4, log=False).run(duration)
    return np.array(scope.read()[1])[[0, 1, 2, 3, 5], ::steps_per_second].T[: duration + 1]


@functools.cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("newton_rk4.c"), Path(folder, "newton.so")
        subprocess.run(["cc", "-O2", "-fPIC", "-shared", source, "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(str(built))
    library.run.argtypes = [ctypes.c_double, ctypes.c_long, ctypes.c_double, ctypes.c_long, ctypes.c_void_p]
    return library


def with_c(steps_per_second):
    """It stores as few rows as it can, down to ROWS_PER_SECOND."""
    most = steps_per_second // ROWS_PER_SECOND
    substeps = next(count for count in range(most, 0, -1) if steps_per_second % count == 0)
    rows_per_second = steps_per_second // substeps
    out = np.empty((DURATION * rows_per_second + 1, 9))
    _library().run(MU[0], len(out), 1 / rows_per_second, substeps, out.ctypes.data)
    return out[::rows_per_second, 1:6]
