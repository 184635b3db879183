"""Random NumPy programs, over random shapes and dtypes, must trace to what NumPy computes or be refused.

A program is written at a point near zero and compared at points far from it. Each step is compared with NumPy on
the traced values of its own operands, so that a last digit which flips a comparison is not taken for an error.

python tests/blocks/tracing/test_random_expressions.py 0 2000    # these seeds, with counts
"""

import collections
import operator
import sys
import warnings

import numpy as np
from scipy import special

from bdseek.blocks.tracing.functions import Traced
from bdseek.blocks.tracing.numpy_rules import ufuncs
from bdseek.blocks.tracing.symbols import DTYPES, Tape, kind_of, tape_of

STEPS = 25
SPOILT = "no number in, none out:"
"""Marks the one difference allowed: from NaN or infinity a trace gives one of them, and NumPy something else."""
CONSTANT_TYPES = [float] * 5 + [int] * 2 + [bool, np.uint8, np.int8, np.int32, np.float32]
UFUNCS = [u for u in ufuncs.RULES if u is not np.matmul] + [np.nextafter, np.signbit, np.gcd, special.gamma]
OPERATORS = "add sub mul truediv floordiv mod pow and_ or_ xor lt le eq ne gt ge iadd imul"
REDUCTIONS = (
    "sum prod max min mean std var ptp any all argmax argmin cumsum cumprod count_nonzero diff nansum sort"
)


class Writer:
    """Draws the steps of a program. A step is (name, function, places of the earlier results that it takes)."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.size = self.pick([2, 3, 3, 5, 9, 12])  # from 8 on, matrices stay whole

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def constant(self, shape=None):
        n, kind = self.size, self.pick(CONSTANT_TYPES)
        shape = self.pick([(), (), (n,), (n, 1), (n, n)]) if shape is None else shape
        numbers = self.random.normal(size=shape) * self.pick([1, 3, 100])
        value = np.asarray(numbers > 0 if kind is bool else np.clip(numbers, -127, 127)).astype(kind)
        if value.ndim == 2 and self.random.random() < 0.05:
            return self.pick([np.asmatrix, lambda value: np.ma.masked_less(value, 0)])(value)
        return self.pick([value, value[()], value.tolist()])

    def step(self, count):
        family = self.pick([self.ufunc, self.ufunc, self.operator, self.reduction, self.other, self.other])
        name, function, arity = family()
        places = self.random.integers(count, size=arity).tolist()
        if arity > 1 and self.random.random() < 0.5:
            at, value = self.random.integers(arity), self.constant()
            return name, lambda *rest: function(*rest[:at], value, *rest[at:]), places[1:]
        return name, function, places

    def ufunc(self):
        ufunc = self.pick(UFUNCS)
        return ufunc.__name__, ufunc, ufunc.nin

    def operator(self):
        name = self.pick(OPERATORS.split())
        return name, lambda a, b: getattr(operator, name)(np.copy(a) if name[0] == "i" else a, b), 2

    def reduction(self):
        name, axis = self.pick(REDUCTIONS.split()), self.pick([None, 0, -1])
        if hasattr(np.ndarray, name) and name != "sort" and self.random.random() < 0.5:
            return f".{name}", lambda a: getattr(a, name)(axis=axis), 1
        return name, lambda a: getattr(np, name)(a, axis=axis), 1

    def other(self):
        n, length, dtype = self.size, self.pick([2, 5, 60]), self.pick(CONSTANT_TYPES)
        knots, table = np.sort(np.array(self.constant((length,)))), self.constant((length,))
        mask, digits, side = self.random.random(n) < 0.6, self.pick([-1, 0, 2]), self.pick(["left", "right"])

        def assigned(a, b):
            a = a.copy()
            a[..., :1] = b
            return a

        choices = {
            "where": (np.where, 3),
            "clip": (np.clip, 3),
            "matmul": (operator.matmul, 2),
            "dot": (np.dot, 2),
            "isclose": (np.isclose, 2),
            "outer": (lambda a, b: np.outer(np.ravel(a)[:n], np.ravel(b)[:n]), 2),
            "einsum": (lambda a, b: np.einsum("ij,j->i", a, b), 2),
            "concatenate": (lambda a, b: np.concatenate([a, b])[1 : n + 1], 2),
            "stack": (lambda a, b: np.stack([a, b])[1], 2),
            "convolve": (lambda a, b: np.convolve(a, b, "same"), 2),
            "assign": (assigned, 2),
            "solve": (lambda a, b: np.linalg.solve(np.tanh(a * np.ones((n, n))) + 2 * n * np.eye(n), b), 2),
            "astype": (lambda a: a.astype(dtype), 1),
            "whole": (lambda a: np.clip(np.nan_to_num(a * 1.0), -999, 999).astype(int), 1),
            "positive": (lambda a: a > 0, 1),
            "nan_to_num": (np.nan_to_num, 1),
            "round": (lambda a: np.round(a, digits), 1),
            "norm": (np.linalg.norm, 1),
            "triu": (np.triu, 1),
            "pad": (lambda a: np.pad(a, (1, 0))[..., :-1], 1),
            "polyval": (lambda a: np.polyval(table[:3], a), 1),
            "ones_like": (lambda a: np.ones_like(a) + a, 1),
            "transpose": (lambda a: a.T[::-1], 1),
            "element": (lambda a: a[-1], 1),
            "mask": (lambda a: np.resize(a[mask], n), 1),
            "interp": (lambda a: np.interp(a, knots, table), 1),
            "searchsorted": (lambda a: np.searchsorted(knots, a, side), 1),
            "index": (lambda a, b: a[b.astype(int) % n], 2),
            "take": (lambda a: np.take(table, a, mode="clip"), 1),
        }
        name = self.pick(list(choices))
        return name, *choices[name]


def written(writer, tape, counts):
    """Return a program's steps that trace, with their results near zero and on symbols. The first three are inputs."""
    n = writer.size
    start = writer.random.normal(size=1 + n + n * n) / 10
    numbers, symbols = (
        [x[0], x[1 : n + 1], x[n + 1 :].reshape(n, n)] for x in (start, tape.variables(len(start)))
    )
    steps = {}
    while counts.total() < STEPS:
        _, function, places = step = writer.step(len(numbers))
        try:
            number = function(*(numbers[i] for i in places))
        except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError):
            continue  # not NumPy either
        tape.refusal = None
        try:
            symbol = function(*(symbols[i] for i in places))
        except (AttributeError, IndexError, TypeError, ValueError):  # any failure sends a block to Python
            tape.refusal = "failed"
        if tape.refusal:
            counts["refused"] += 1
        elif tape_of(symbol) is not None:
            counts["traced"] += 1
            steps[len(numbers)] = step
            numbers.append(number)
            symbols.append(symbol)
    return steps, numbers, symbols


def run(seed):
    """Return how many steps of a program were traced and refused, and a description of each wrong one."""
    writer, tape, counts, wrong = Writer(seed), Tape(), collections.Counter(), {}
    steps, numbers, symbols = written(writer, tape, counts)
    every, last = Traced(tape, *symbols), Traced(tape, symbols[-1])
    for reach in (0.5, 3.0, 3.0, 100.0, 1e4):
        x = reach * writer.random.normal(size=tape.variable_count)
        x = np.where(writer.random.random(len(x)) < 0.3, np.round(x), x)  # ties, zeros and knots
        found = every(x)
        np.testing.assert_allclose(last(x)[0], found[-1], rtol=1e-9, err_msg=f"seed {seed}")
        for k, (name, function, places) in steps.items():
            if fault := difference(function, [(found[i], numbers[i]) for i in places], symbols[k], found[k]):
                types = [np.asarray(numbers[i]).dtype.name for i in places]
                wrong[k] = f"seed {seed}, {name} of {types}: {fault}"
    return counts, list(wrong.values())


def difference(function, operands, symbol, found):
    """Return how a traced step differs from NumPy's, or None."""
    if any(is_integer(like) and not is_exact(value) for value, like in operands):
        return None
    given = [value.astype(np.asarray(like).dtype).reshape(np.shape(like))[()] for value, like in operands]
    try:
        wanted = np.asarray(function(*given))
    except (ArithmeticError, IndexError, ValueError):
        return None  # the audit of a run reports this
    if (form := (DTYPES[kind_of(symbol)], np.shape(symbol))) != (wanted.dtype, wanted.shape):
        return f"{form}, not {wanted.dtype, wanted.shape}"
    if is_integer(wanted) and not is_exact(found):
        return None
    terms = np.abs(np.concatenate([wanted.ravel(), *(value for value, _ in operands)]))
    rounding = 1e-13 * terms[np.isfinite(terms)].max(initial=0) * (wanted.dtype.kind == "f")
    is_off = ~np.isclose(found, wanted.ravel(), rtol=1e-11, atol=rounding, equal_nan=True)
    if not is_off.any():
        return None
    is_spoilt = not np.isfinite(found[is_off]).any() and not all(np.isfinite(x).all() for x, _ in operands)
    return f"{SPOILT * is_spoilt} {found[is_off][0]}, not {wanted.ravel()[is_off][0]}"


def is_integer(value):
    return np.asarray(value).dtype.kind == "i"


def is_exact(whole_numbers):
    """A trace holds whole numbers as floats, so it does not follow NumPy past 2⁵³ or through a cast of NaN."""
    return np.all(np.abs(whole_numbers) < 2.0**53)


def run_many(seeds):
    counts, wrong = collections.Counter(), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for seed in seeds:
            more, faults = run(seed)
            counts.update(more)
            wrong += faults
    return counts, wrong


def test_each_step_agrees_with_numpy_or_is_refused():
    counts, wrong = run_many(range(90, 120))
    assert not [fault for fault in wrong if SPOILT not in fault]
    assert counts["traced"] > 3 * counts["refused"] > 0


if __name__ == "__main__":
    totals, errors = run_many(range(*map(int, sys.argv[1:])))
    print(
        *errors,
        dict(totals, differed=len(errors), wrong=sum(SPOILT not in error for error in errors)),
        sep="\n",
    )
