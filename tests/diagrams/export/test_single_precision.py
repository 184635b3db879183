"""The C in single precision, in closed loop beside the C in double precision."""

import collections
import re
import shutil
import subprocess

import numpy as np
import pytest

from bdseek import blocks, diagrams
from support import paper_gradient

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

MAIN = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "narrow.h"
#include "wide.h"
#define COST(theta) cost(theta[0] - origin - 2, WIDE_N > 1 ? theta[WIDE_N - 1] - origin - 4 : 0)
#if WIDE_MARGINS
#define MARGINS(type, theta) , (type[]){(type)(4 - theta[0])}
#else
#define MARGINS(type, theta)
#endif
static double cost(double a, double b) { return 1 + 0.5 * (3 * a * a + 2 * a * b + 4.5 * b * b); }
int main(int count, char **given) {
  static struct bdseek_narrow narrow;
  static struct bdseek_wide wide;
  const float *one = narrow_theta(&narrow);
  const double *two = wide_theta(&wide), origin = atof(given[3]);
  double gap = 0, stride = 0;
  narrow_init(&narrow);
  wide_init(&wide);
  wide.state[0] = atof(given[1]);
  narrow.steps = narrow.missing = (unsigned long long)wide.state[0];
  for (long step = 0; step < atol(given[2]); ++step) {
    const double before = one[0];
    narrow_step(&narrow, step == 50 ? NAN : (float)COST(one) MARGINS(float, one));
    wide_step(&wide, step == 50 ? NAN : COST(two) MARGINS(double, two));
    for (int i = 0; i < WIDE_N; ++i) gap = fmax(gap, fabs(one[i] - two[i]));
    stride = fmax(stride, fabs(one[0] - before));
  }
  printf("%g %.17g %.17g ", gap, stride, narrow.steps - wide.state[0]);
  printf("%llu %llu", narrow_missing(&narrow), narrow_restarts(&narrow));
  for (int i = 0; i < WIDE_N; ++i) printf(" %g", narrow_estimate(&narrow)[i] - origin - 2 * (i + 1));
}
"""
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Wfloat-conversion", "-Werror"]
Run = collections.namedtuple("Run", "gap stride lead missing restarts error")


def build(diagram, folder, dt=0.01):
    """Return a function that runs both precisions, from a count of steps and for some more."""
    narrow, header = diagrams.export_c(diagram, dt, folder, name="narrow", precision="single")
    wide, _ = diagrams.export_c(diagram, dt, folder, name="wide")
    assert "double" not in narrow.read_text() + header.read_text()
    subprocess.run(["cc", *STRICT, "-fsyntax-only", narrow], check=True)
    (folder / "main.c").write_text(MAIN)
    subprocess.run(["cc", "main.c", narrow, wide, "-lm", "-o", "run"], cwd=folder, check=True)

    def run(age, steps, origin=0):
        printed = subprocess.check_output([folder / "run", *map(str, (age, steps, origin))])
        numbers = np.array(printed.split(), float)
        return Run(*numbers[:5], np.abs(numbers[5:]).max())

    return run


def test_each_scheme_converges_as_in_double_precision_at_any_age(scheme, tmp_path):
    run = build(scheme, tmp_path)
    is_adaptive = scheme.name == "adaptive_newton"
    for age, steps in (
        (0, 2000),
        (2**24 - 100, 2000),
        (2**32 - 100, 2000),
        (10**9, 5000 if is_adaptive else 90_000),
    ):
        result = run(age, steps)
        assert (result.lead, result.missing, result.restarts) == (0, age + 1, 0)
        if is_adaptive:  # it takes rounding for noise, so each precision probes in its own way
            assert result.stride <= 1.5 * 0.01
        else:
            assert result.gap < 1e-3
    assert result.error < 0.02


def test_steps_below_the_last_digit_of_theta_add_up(tmp_path):
    slow = diagrams.classic(None, theta0=502.2, omega=20, amplitude=0.1, gain=0.005)
    result = build(slow, tmp_path, dt=0.001)(0, 400_000, origin=500)
    # The error decays as 0.2 exp(−3 × gain × t), in steps of at most 3e-6 beside a last digit of 3e-5.
    assert result.error == pytest.approx(0.2 * np.exp(-6), abs=1e-4)


class Timed(blocks.Static):
    def __init__(self, function):
        self.function = function
        super().__init__()

    def compute(self, t, u):
        return u + 0.1 * self.function(t)


class Ticking(blocks.Sampled):
    def __init__(self, function):
        self.function = function
        super().__init__(0.0, 0.03)

    def update(self, t, x, u):
        return self.function(t, x, u)

    def compute(self, t, x, u):
        return u + 0.1 * np.sin(x)


def with_block(block):
    return diagrams.insert(paper_gradient(), "plant", block, name="mine")


@pytest.mark.parametrize(
    "block",
    [
        Timed(lambda t: np.cos(3 - 1.7 * (t + 0.2)) + np.exp(-t) + (t > 3) + np.sin(5 * t - 2 * t)),
        Timed(lambda t: np.interp(np.minimum(t, 5), [0, 2, 5], [0, 1, 0.5])),
        Timed(
            lambda t: (
                ((t + 0.005) % 0.5 < 0.2)
                + np.fmod(t - 1.003, np.sqrt(2)) * np.sin(np.pi * (t - 1.003) / 2**0.5)
            )
        ),
        Ticking(lambda t, x, u: (x + 1) % 7),
        Timed(lambda t: (np.floor(t / 0.07 - 9.5) // 3 * 40503 % 1009 - 500) / 500),
        blocks.Noise(0.05, period=0.03, seed=4),
    ],
)
def test_a_users_own_waves_and_clocks_keep_time(block, tmp_path):
    run = build(with_block(block), tmp_path)
    assert max(run(age, 1000).gap for age in (0, 10**9 + 1)) < 1e-4


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        (Timed(lambda t: np.sin(t**2)), "takes sin of a value that grows"),
        (Timed(lambda t: t - np.floor(t) < 0.5), "adds or subtracts two values that grow"),
        (Timed(lambda t: np.interp(t, [0, 5], [0, 1])), r"gives .* read np.minimum\(t, end\)"),
        (Ticking(lambda t, x, u: np.where(u > 1, t, x)), "keeps the time"),
        (Ticking(lambda t, x, u: x + 1), "has a state that counts up"),
    ],
)
def test_what_would_drift_is_refused(block, reason, tmp_path):
    with pytest.raises(ValueError, match=f"single precision: block 'mine' {reason}"):
        diagrams.export_c(with_block(block), 0.01, tmp_path, precision="single")
    assert not list(tmp_path.iterdir())


def test_a_probe_that_is_lost_in_rounding_is_refused(tmp_path):
    with pytest.raises(ValueError, match="the probe moves 'far' by 0.1"):
        diagrams.export_c(paper_gradient(theta0={"near": 1, "far": 1e6}), 0.01, tmp_path, precision="single")
    with pytest.raises(ValueError, match="precision='half' is unknown"):
        diagrams.export_c(paper_gradient(), 0.01, tmp_path, precision="half")


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs the compiler for Cortex-M")
def test_a_cortex_m4_needs_no_routine_for_doubles(tmp_path):
    seeker = diagrams.classic(None, theta0=np.zeros(2), amplitude=0.1, gain=0.02, probe="stochastic")
    source, _ = diagrams.export_c(seeker, 0.01, tmp_path, precision="single")
    chip = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
    assembly = subprocess.check_output(["arm-none-eabi-gcc", *chip, "-S", source, "-o", "-"], text=True)
    assert "sinf" in assembly
    assert not re.findall(r"__aeabi_(?:d\w+|\w+2d)|\bbl\s+(?:sin|cos|log|sqrt|fmod|fabs)\b", assembly)
