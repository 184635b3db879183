"""Every rule of the tracer has a case here, which is compared with NumPy on short and on long arrays."""

import operator

import numpy as np
import pytest
from numpy import maximum
from numpy.testing import assert_allclose
from scipy import special

from bdseek.blocks.tracing import linear, tables
from bdseek.blocks.tracing.functions import Traced, flatten
from bdseek.blocks.tracing.inspection import ForTracing
from bdseek.blocks.tracing.numpy_rules import array_functions, ufuncs
from bdseek.blocks.tracing.symbols import Tape, UntraceableError

EDGES = [
    0.0,
    1.0,
    -1.0,
    0.5,
    -0.5,
    2.5,
    -1.5,
    0.49999999999999994,
    0.3,
    -7.7,
    40.0,
    1e17,
    np.inf,
    -np.inf,
    np.nan,
]


def trace(code, size):
    tape = Tape()
    return Traced(tape, ForTracing(tape)(code)(tape.variables(size)))


def compare(code, points, rtol=1e-10, atol=1e-12):
    function = trace(code, len(points[0]))
    for x in points:
        with np.errstate(all="ignore"):
            wanted = np.array(flatten(code(np.array(x, dtype=float))), dtype=float)
        assert_allclose(function(x)[0], wanted, rtol=rtol, atol=atol)
    return function


@pytest.mark.parametrize("count", [1, 225], ids=["scalar", "whole"])
@pytest.mark.parametrize("ufunc", [u for u in ufuncs.RULES if u is not np.matmul], ids=lambda u: u.__name__)
def test_each_ufunc_at_every_pair_of_edge_values(ufunc, count):
    takes_floats = any(signature.startswith("d") for signature in ufunc.types)
    edges = EDGES if takes_floats else [0, 1, 2, 5, 12, -1, -6, 255, -300, 7, 3, 4, 9, 64, 1023]
    pairs = np.stack(np.meshgrid(edges, edges), axis=-1).reshape(-1, 2 * count)

    def code(x):
        if takes_floats:
            return ufunc(*(x[0::2], x[1::2])[: ufunc.nin])
        seconds = [3, 0] if "shift" in ufunc.__name__ else [5, -3, np.arange(count) - 9]
        return [ufunc(*(x[0::2].astype(int), second)[: ufunc.nin]) for second in seconds]

    compare(code, pairs, rtol=1e-14, atol=1e-300)


def square(x):
    """A well-conditioned matrix that is not symmetric."""
    return np.sin(np.outer(x, x + 1)) / len(x) + 2 * np.eye(len(x))


def filled(x):
    matrix = square(x)
    np.fill_diagonal(matrix, x)
    return matrix


def emptied(x):
    y = np.empty_like(x)
    y[:] = x > 0
    return y + y


def ramp(count):
    return np.linspace(-2, 2, count) ** 3


def table(count):
    return np.cos(np.arange(count) ** 2.0)


CUBE, KNOTS = table(60).reshape(3, 4, 5), ramp(50)


def indexed(x):
    one, many = np.argmax(x[:3]), np.where(x > 0, 2, -3)
    keys = [
        one,
        many,
        (one, 1),
        (one, many, -1),
        np.s_[1:, many],
        np.s_[many, ::2, one],
        np.s_[:, one, [0, 4]],
    ]
    return [[array[key], np.shape(array[key])] for array in (CUBE, CUBE * x[0]) for key in keys]


ON_A_MATRIX = """shape ndim size copy ravel squeeze transpose matrix_transpose atleast_3d flip fliplr flipud rot90 diag
diagonal tril triu sum prod cumsum cumprod max min amax amin ptp mean average var std trace diff ediff1d trapezoid real
imag iscomplexobj isrealobj zeros_like ones_like round around fix sinc argmax argmin"""
ON_A_LIST = "concatenate stack hstack vstack dstack column_stack block"
ON_TWO_VECTORS = "meshgrid append kron convolve correlate dot inner vdot outer"

CASES = {
    **{f: lambda x, f=f: f(square(x)) for f in map(vars(np).get, ON_A_MATRIX.split())},
    **{f: lambda x, f=f: f([x, x > 0, np.ones(len(x))]) for f in map(vars(np).get, ON_A_LIST.split())},
    **{f: lambda x, f=f: f(x, np.cos(x)) for f in map(vars(np).get, ON_TWO_VECTORS.split())},
    **{f: lambda x, f=f: f(np.tile(x, (2, 2)), 2)[1] for f in (np.split, np.array_split, np.hsplit, np.vsplit)},
    **{f: lambda x, f=f: [f(x[0]), f(x)] for f in (np.atleast_1d, np.atleast_2d)},
    **{f: lambda x, f=f: f(square(x), 1, 0) for f in (np.swapaxes, np.moveaxis, np.rollaxis, np.roll, np.delete)},
    **{f: lambda x, f=f: f(x, 2) for f in (np.pad, np.tile, np.repeat, np.resize, np.vander, np.polyder)},
    **{f: lambda x, f=f: [f(x > 0), f(square(x) > 0, axis=0), f(x[:1])] for f in (np.any, np.all, np.count_nonzero)},
    **{f: lambda x, f=f: f(square(x)[::-1]) for f in (np.linalg.inv, np.linalg.det)},
    np.reshape: lambda x: np.reshape(square(x), -1, order="F"),
    np.expand_dims: lambda x: np.expand_dims(x, 1) - x,
    np.broadcast_to: lambda x: np.broadcast_to(x, (2, len(x))),
    np.broadcast_arrays: lambda x: np.broadcast_arrays(x, x[:, None]),
    np.insert: lambda x: np.insert(x, 1, x[0]),
    np.diagflat: np.diagflat,
    np.fill_diagonal: filled,
    np.cross: lambda x: np.cross(x[:3], x[2::-1] ** 2),
    np.polyval: lambda x: [np.polyval([1, 2, 3], x), np.polyval(x, 0.5)],
    np.apply_along_axis: lambda x: np.apply_along_axis(np.cumsum, 0, square(x)),
    np.linalg.multi_dot: lambda x: np.linalg.multi_dot([square(x), square(-x), x]),
    np.where: lambda x: [np.where(x > 0, np.sqrt(x), -1), np.where(x[0] > 0, square(x), x), np.where(x, 1, 2) // 0],
    np.select: lambda x: np.select([x > 1, x > 0], [x, -x], 7),
    np.clip: lambda x: [np.clip(x, -0.5, x[0]), x.clip(max=1), np.clip(0.2, x, None), np.clip(square(x), 0, 1)],
    np.astype: lambda x: [np.astype(3 * x, int), x.astype(bool), (x > 0).astype(float) + (x > 1)],
    np.full_like: lambda x: [np.full_like(x, x[0]), np.full_like(x.astype(int), 2.5), np.full_like(x, 2.5, int)],
    np.empty_like: emptied,
    np.nan_to_num: lambda x: [np.nan_to_num(np.sqrt(x)), np.nan_to_num(x / (x - x), posinf=3.0)],
    np.isclose: lambda x: np.isclose(x, np.round(x), atol=0.2),
    np.take: lambda x: [
        np.take(x, [2, 0]),
        x[(x[0] > 0) * 2 - 1],
        np.take(table(50), (9 * x).astype(int), mode="wrap"),
        np.take(square(x), (2 * x).astype(int), axis=1, mode="clip"),
    ],
    operator.getitem: indexed,
    np.interp: lambda x: [
        *(np.interp(4 * x, ramp(count), table(count)) for count in (1, 2, 5, 300)),
        np.interp(4 * x, ramp(40), table(40), left=x[0], right=np.nan),
        np.interp(x, [0.1, 0.7, 0.4], [1, 2, 5], period=0.9),
        np.interp(x[0], np.cumsum(abs(x)) - 1, x),
    ],
    np.searchsorted: lambda x: [
        np.searchsorted(np.round(ramp(count)), np.round(3 * x), side) for count in (5, 90) for side in ("left", "right")
    ],
    np.digitize: lambda x: [np.digitize(np.round(x), [-1, 0, 1], right) for right in (False, True)],
    np.tensordot: lambda x: [np.tensordot(square(x), square(-x)), np.tensordot(square(x), x, (0, 0))],
    np.einsum: lambda x: [
        np.einsum("i,ij,j", x, square(x), x),
        np.einsum("ij,kj->ki", square(x), square(-x)),
        np.einsum("ij,ij->i", square(x), square(-x)),
        np.einsum("ii", square(x)),
        np.einsum("j,i", x, x**2),
    ],
    np.linalg.norm: lambda x: [np.linalg.norm(x, 3), np.linalg.norm(square(x), 1), np.linalg.norm(square(x), axis=0)],
    np.linalg.solve: lambda x: [
        np.linalg.solve(square(x)[::-1], x),
        np.linalg.solve(square(table(len(x)))[::-1], square(x)),
    ],
    np.linalg.cholesky: lambda x: [np.linalg.cholesky(square(x) @ square(x).T, upper=up) for up in (False, True)],
    np.linalg.matrix_power: lambda x: [np.linalg.matrix_power(square(x), n) for n in (-2, 0, 3)],
    np.matmul: lambda x: [
        square(table(len(x))) @ x,
        x @ square(table(len(x))),
        np.tri(len(x)) @ square(x) @ np.eye(len(x), k=1),
        square(x).T @ x,
        np.stack([square(x), square(-x)]) @ square(x)[None, :, :2],
    ],
}  # fmt: skip


def test_no_rule_is_without_a_case():
    assert {*array_functions.RULES, *array_functions.AS_WRITTEN, np.matmul} == set(CASES)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
def test_each_function(function, size):
    compare(CASES[function], np.random.default_rng(size).normal(size=(4, size)))


@pytest.mark.parametrize("size", [3, 70])
@pytest.mark.parametrize("ufunc", [np.add, np.multiply, np.maximum, np.subtract, np.logical_or, np.hypot])
def test_reductions_along_each_axis(ufunc, size):
    def code(x):
        cube = np.stack([x, x[::-1] * (x > 0), np.cos(x)] * 3).reshape(3, 3, -1)
        ways = [way(cube, axis=axis) for way in (ufunc.reduce, ufunc.accumulate) for axis in (0, 2)]
        return [*ways, ufunc.accumulate(x), ufunc.outer(x, x[:2]), ufunc.reduce(x, initial=1, keepdims=True)]

    compare(code, np.random.default_rng(0).normal(size=(3, size)))


@pytest.mark.parametrize("size", [1, 4, 30])
def test_triangular_functions_are_scipys_on_numbers_and_on_symbols(size):
    def code(x):
        lower = linear.cholesky(square(x) @ square(x).T)
        return (
            lower,
            linear.lower_inverse(lower),
            linear.solve_lower(lower, x),
            linear.solve_lower(lower, square(x), True),
        )

    x = np.random.default_rng(0).normal(size=size)
    compare(code, [x])
    lower, inverse, forward, backward = code(x)
    assert_allclose(lower, np.linalg.cholesky(square(x) @ square(x).T))
    assert_allclose(inverse @ lower, np.eye(size), atol=1e-12)
    assert_allclose(lower @ forward, x)
    assert_allclose(lower.T @ backward, square(x), atol=1e-12)


def test_a_large_solve_does_not_mind_the_units_of_its_rows():
    x, units = table(20), np.logspace(-9, 9, 20)
    function = trace(lambda x: np.linalg.solve(square(x) * units[:, None], x * units), 20)
    assert_allclose(function(x)[0], np.linalg.solve(square(x), x), rtol=1e-11)


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_matrix_without_an_inverse_gives_no_number_and_no_error(size, entry):
    def code(x):
        matrix = np.outer(x, x)
        return np.linalg.solve(matrix, np.ones(size))[-1], np.linalg.cholesky(matrix)[-1, -1]

    assert not np.isfinite(trace(code, size)(np.full(size, entry))[0]).any()


@pytest.mark.parametrize("shape", [(3, 2), (40, 50)])
def test_take_and_put(shape):
    data = table(np.prod(shape)).reshape(shape)
    data[0] = np.resize([np.inf, np.nan, -np.inf], shape[1])

    def code(x):
        return tables.take(data, x[0], x[1] + np.arange(2)), tables.take(tables.put(data, x[0], x[1]), x[1])

    compare(code, [[0, 0], [1, 0], [2, 1], [-3, 1], [39, 39], [1e9, 1e9], [np.nan, 1]], rtol=0, atol=0)
    assert list(tables.take(data, 2.0, np.array([-1.0, 1e9]))) == [data[2, 0], data[2, -1]]


@pytest.mark.parametrize("count", [6, 600])
def test_interp_on_its_knots_with_steps_gaps_and_small_integers(count):
    knots = np.sort(np.r_[ramp(count - 2), 1.0, 8.0])
    knots[1:3] = knots[2]
    duty, gaps = np.resize(np.array([255, 255, 0], dtype=np.uint8), count), np.resize([1, 2, np.nan], count)
    points = np.r_[knots, np.nextafter(knots, -np.inf), np.nextafter(knots, np.inf), EDGES]
    compare(lambda x: [np.interp(x, knots, duty), np.interp(x, knots, gaps)], points[:, None], rtol=1e-13)


@pytest.mark.parametrize(
    "code",
    [
        lambda x: np.maximum(np.array([x[0], x[1]]), 0),
        lambda x: maximum([x[0], 1.0], 0),
        lambda x: np.sin(np.array([x[0], 1.0])),
        lambda x: np.arctan2(-x.astype(int), -1.0),
        lambda x: [
            np.asarray(x, dtype=float),
            np.array([x[0], 1], int),
            np.asarray(x[0] > 0, float) + (x[1] > 0),
        ],
        lambda x: [KNOTS.searchsorted(x), KNOTS.take(x.astype(int)), KNOTS[:2].dot(x), KNOTS.dot(KNOTS)],
        lambda x: np.linalg.solve([[x[0], 9], [9, x[1]]], [1, 2]),
        lambda x: [np.array([x[0], 2]).max(), np.max([x[0], x[1], 0]), np.clip((x[0], x[1]), 0, 1)],
        lambda x: np.where(np.asarray(x) > 0, np.r_[x[1], 1], np.abs(np.r_[x[1], 1])),
        lambda x: [
            special.expit([x[0], 0.0]),
            np.minimum.reduce([x[0], x[1]]),
            np.interp([x[0], 1], [0, 2], [5, 7]),
        ],
        lambda x: np.sum(np.array([x[0] > 0, x[1] > 0, 0.5])[:2] + np.array([x[0] > 1, 1.0])),
        lambda x: [
            np.sum(x > 0),
            np.mean(x > 0),
            1.0 * (np.where(x > 1, 2, 1) & 1),
            (x > 0) ^ (x > 1),
            divmod(x[0], 0.3),
        ],
        lambda x: [np.isnan(np.sqrt(1 - x) ** 2), np.isnan(x / x), np.isnan((x + np.log(x)) - np.log(x))],
    ],
)
def test_lists_plain_arrays_whole_numbers_and_domains(code):
    compare(code, [[0.0, 2.0], [1.5, -1.0], [-3.0, 0.5]])
    assert type(np).__name__ == "module"
    assert isinstance(maximum, np.ufunc)


class Curve:
    def __init__(self):
        self.tables = {"a": table(7)}

    def at(self, index):
        return self.tables["a"][index]


def test_a_signal_indexes_arrays_in_closures_and_objects_which_are_left_as_they_were():
    near, curve = table(40), Curve()

    def code(x):
        index = x[0].astype(int)
        return near[index], curve.at(index), (2 * near)[index], np.array([4, 5, 6])[index], near.sum()

    function = trace(code, 1)
    assert type(near) is type(curve.tables["a"]) is np.ndarray
    for x in np.array([[0.5], [2.0], [-3.0]]):
        assert_allclose(function(x)[0], code(x))
    assert list(np.isnan(function([7.0])[0])) == [False, True, False, True, False]


def test_a_single_number_is_read_twice_beside_a_whole_array():
    def code(x):
        total = np.sum(x * table(3000))
        return [total, total, x[0], x[0], 2 * total]

    assert compare(code, [[0.5], [-2.0]]).structure.is_whole


def truncating(x):
    levels = np.where(x > 0, 1, 0)
    levels[0] = x[1]
    return levels


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("code", "reason"),
    [
        (lambda x: (x[0] > 0) * (x[0] < 3) + (x[1] > 1), "truth values"),
        (lambda x: (x > 0) @ (x > 1), "truth values"),
        (lambda x: np.diff(x > 0), "bool"),
        (lambda x: np.exp(x > 0), "float16"),
        (lambda x: (x > 0) * np.array([200, 100], dtype=np.uint8), "uint8"),
        (lambda x: np.where(x > 0, np.int8(100), np.int8(1)), "int8"),
        (lambda x: np.concatenate([x > 0, np.ones(3, dtype=np.uint8)]), "uint8"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: np.sum(x, dtype=int), "dtype=int64"),
        (lambda x: x * 1j, "complex"),
        (lambda x: x.astype(int) & x[::-1].astype(int), "bits of two signals"),
        (lambda x: np.multiply(np.diag(x), np.asmatrix(np.ones((2, 2)))), "matrix"),
        (lambda x: x + np.ma.array([1.0, 2.0], mask=[True, False]), "MaskedArray"),
        (lambda x: np.nansum(x), "nansum, which has no traced form"),
        (lambda x: np.interp(x, [2, 1, 3], [1, 2, 3]), "do not rise"),
        (lambda x: np.interp(x, *np.zeros((2, tables.MOST_TABLE_VALUES + 1))), "at most 10,000,000"),
        (lambda x: np.outer(x[0] * np.ones(5000), np.ones(5000)), "20,000,000"),
        (truncating, "rounds"),
        (lambda x: x[x > 0], "in place of a mask"),
        (lambda x: [1.0, 2.0][x[0].astype(int)], "np.take"),
        (lambda x: x.astype(int) >> x.astype(int), "shifts bits"),
    ],
)
def test_a_refusal_says_why_and_is_remembered(code, reason):
    tape = Tape()
    with pytest.raises(UntraceableError, match=reason):
        code(tape.variables(2))
    assert reason in tape.refusal
