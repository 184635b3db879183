"""What several test files share: the paper's example, and an ODE for it that uses none of bdseek."""

import numpy as np
from scipy.integrate import solve_ivp

from bdseek import blocks, diagrams

HESSIAN = np.array([[3, 1], [1, 4.5]])
OPTIMUM = np.array([2.0, 4.0])
GAMMA0 = np.array([[0.1, -0.001], [-0.001, 0.02]])
SETTINGS = {"theta0": [2.5, 3], "omega": [20, 30], "alpha": 0.1, "mu": 0.2}


def paper_map(offset=0.0):
    return blocks.QuadraticMap(HESSIAN, OPTIMUM, offset)


def paper_cost(theta):
    return 0.5 * (theta - OPTIMUM) @ HESSIAN @ (theta - OPTIMUM)


def paper_gradient(plant=None, **changes):
    return diagrams.gradient(plant or paper_map(), **{**SETTINGS, **changes})


def paper_newton(plant=None, **changes):
    settings = {**SETTINGS, "gamma0": GAMMA0, "omega_r": 0.1, "washout": 1.0, **changes}
    return diagrams.newton(plant or paper_map(), **settings)


def at(result, name, t):
    """The sample of a signal at exactly t."""
    (index,) = np.flatnonzero(np.isclose(result.t, t, rtol=0, atol=1e-9))
    return result[name][index]


def solve(rate, x0, times, method="DOP853"):
    """States at the given times, time first."""
    return solve_ivp(rate, (0, times[-1]), x0, t_eval=times, method=method, rtol=1e-10, atol=1e-12).y.T


def gradient_by_hand(cost, times, theta0, omega, alpha, mu, sign=1):
    omega = np.asarray(omega, float)
    return solve(
        lambda t, th: np.sqrt(alpha * omega) * np.sin(omega * t + sign * mu * cost(th)), theta0, times
    )


def newton_by_hand(cost, times, theta0, omega, alpha, mu, gamma0, omega_r, washout):
    """θ and Γ. It filters P = Γ⁻¹ linearly, so it shares no equation with the Riccati block."""
    omega, n = np.asarray(omega, float), len(theta0)
    k = np.sqrt(alpha / omega)

    def rate(t, x):
        high, p = cost(x[1 : n + 1]) - x[0], x[n + 1 :].reshape(n, n)
        psi = omega * t + np.linalg.solve(p, np.full(n, mu)) * high
        c = np.cos(psi)
        demodulation = [
            [
                16 * (c[i] ** 2 - 0.5) / k[i] ** 2 if i == j else 4 * c[i] * c[j] / (k[i] * k[j])
                for j in range(n)
            ]
            for i in range(n)
        ]
        filtered = omega_r * (np.array(demodulation) * high - p)
        return np.concatenate([[washout * high], np.sqrt(alpha * omega) * np.sin(psi), filtered.ravel()])

    x = solve(rate, np.concatenate([[cost(np.array(theta0))], theta0, np.linalg.inv(gamma0).ravel()]), times)
    return x[:, 1 : n + 1], np.linalg.inv(x[:, n + 1 :].reshape(-1, n, n))
