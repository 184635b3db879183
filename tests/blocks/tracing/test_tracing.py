"""A trace equals NumPy's own result, or is refused."""

import itertools
import math
import random
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bdseek import blocks
from bdseek.blocks.tracing import inspection
from bdseek.blocks.tracing.functions import Traced
from bdseek.blocks.tracing.symbols import Tape, UntraceableError

MATRIX = np.array([[0.0, 2, 1], [1, 0, 3], [4, 1, 0]])


def in_place(x):
    y = np.zeros_like(x)
    y[0] = x[1]
    y += x
    y[1:] *= 2
    return y


CODE = [
    lambda x: np.array([x[1], -x[0]]),
    lambda x: np.sin(np.array([x[1], 1.0 * x[0]])) * x[2],
    lambda x: [x @ MATRIX @ x, MATRIX.dot(x), np.outer(x, x), np.cross(x, MATRIX[0]), np.kron(x, x)],
    lambda x: [np.sum(x), x.mean(), np.prod(x), x.max(), np.min(x), np.cumsum(x), np.diff(x), np.std(x)],
    lambda x: [np.where(x > 0, np.sqrt(x), -1), np.clip(x, -0.5, [0, 1, 2]), x.clip(0), np.maximum(x[0], 0)],
    lambda x: [(x > 0) & (x < 1), ~(x[0] >= 0), np.any(x > 1), np.all(x <= 1), (x != 0) * 2.0],
    lambda x: [x**2, x**3, abs(x) ** 0.3, 2**x, x**-1, np.square(x), np.cbrt(x), 1 / x],
    lambda x: [
        x % 0.7,
        x % -0.7,
        x // 0.3,
        np.round(x),
        np.round(x, 1),
        np.floor(x),
        np.trunc(x),
        np.sign(x),
    ],
    lambda x: [
        np.interp(x, [-1, 0, 2], [3, 1, 5]),
        np.polyval([1, 2, 3], x),
        np.sinc(x),
        np.heaviside(x, 0.5),
    ],
    lambda x: [
        np.linalg.norm(x),
        np.linalg.norm(x, 1),
        np.linalg.norm(x, np.inf),
        np.linalg.norm(MATRIX * x),
    ],
    lambda x: [np.linalg.solve(MATRIX * x, x), np.linalg.inv(MATRIX * x), np.linalg.det(MATRIX * x)],
    lambda x: [np.arctan2(x[0], x[1]), np.hypot(x, 2), np.tanh(x), np.logaddexp(x, 1), np.log10(abs(x))],
    lambda x: [special.erf(x), special.expit(x), np.deg2rad(x), np.expm1(x)],
    lambda x: [
        np.concatenate([x, [1]]),
        np.stack([x, x]).T,
        np.diag(x),
        np.r_[x, 2],
        np.hstack([x[0], x]),
        sum(x),
    ],
    lambda x: [np.einsum("i,ij,j", x, MATRIX, x), np.trace(MATRIX * x), np.roll(x, 1), np.asarray(x) ** 2],
    lambda x: [np.atleast_1d(x[0]), np.append(x, x[0]), np.ravel(x[0]), x.astype(float), x[0].item()],
    in_place,
]


@pytest.mark.parametrize("code", CODE)
def test_trace_equals_numpy(code):
    tape = Tape()
    function = Traced(tape, code(tape.variables(3)))
    for x in [np.array([0.5, 1.5, -2.5]), *np.random.default_rng(0).normal(size=(10, 3))]:
        with np.errstate(invalid="ignore"):
            parts = code(x.copy())
        assert_allclose(function(x)[0], np.hstack([np.ravel(part) for part in parts]), rtol=1e-11, atol=1e-13)


def test_maximum_passes_nan_on():
    tape = Tape()
    x = tape.variables(1)
    assert np.isnan(Traced(tape, [np.maximum(x, 0), np.minimum(0, x), np.clip(x, 0, 1)])([np.nan])[0]).all()
    assert Traced(tape, [np.isnan(x), x != x, ~np.isfinite(x), np.fmax(x, 1), np.fmin(1, x)])([np.nan])[
        0
    ].all()


def swallowing(theta):
    try:
        return math.exp(theta[0])
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    "cost",
    [
        lambda theta: math.sin(theta[0]),
        lambda theta: float(theta[0]),
        lambda theta: theta[0] if theta[1] > 0 else 0,
        lambda theta: max(theta[0], 0),
        lambda theta: np.fromiter(theta, float).sum(),
        lambda theta: np.linalg.eigvalsh(np.diag(theta))[0],
        lambda theta: theta[theta > 0].sum(),
        lambda theta: np.sort(theta)[0],
        lambda theta: special.gamma(theta[0]),
        lambda theta: (theta[0] > 0) + (theta[1] > 0),
        swallowing,
    ],
)
def test_what_needs_a_value_is_refused(cost):
    tape = Tape()
    with pytest.raises(UntraceableError):
        inspection.trace(
            blocks.StaticMap(cost), "output", tape, inspection.Point(0.0, [tape.variables(2)], None)
        )


CALLS = 0


def counts_in_a_global(theta):
    global CALLS
    CALLS += 1
    return theta[0]


class Remembers:
    def __init__(self):
        self.inner = types.SimpleNamespace(last=None)

    def __call__(self, theta):
        self.inner.last = theta[0]
        return theta[0]


def stateful_costs():
    log, counter, generator, array = [], itertools.count(), np.random.default_rng(0), np.zeros(1)
    yield counts_in_a_global
    yield Remembers()
    yield lambda theta: log.append(theta) or theta[0]
    yield lambda theta: theta[0] + (next(counter) > 10**6)
    yield lambda theta: theta[0] + (generator.random() < 1e-9)
    yield lambda theta: theta[0] + (np.random.rand() < 1e-9)
    yield lambda theta: theta[0] + (random.random() < 1e-9)
    yield lambda theta: theta[0] + 0 * np.add(array, 1, out=array)[0]


@pytest.mark.parametrize("cost", list(stateful_costs()))
def test_hidden_state_is_found_even_before_it_shows_in_the_output(cost):
    block, point = blocks.StaticMap(cost), inspection.Point(0.0, [np.ones(2)], None)
    inspection.call(block, "output", point)
    assert inspection.impurity(block, point) == inspection.HIDDEN_STATE


def test_a_pure_function_with_data_is_not_suspected():
    data = {"weights": np.ones(2), "generator": np.random.default_rng(0)}
    block = blocks.StaticMap(lambda theta: data["weights"] @ theta)
    assert inspection.impurity(block, inspection.Point(0.0, [np.ones(2)], None)) is None
