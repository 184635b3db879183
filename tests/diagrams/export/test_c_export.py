"""The exported C, compiled strictly and run in closed loop beside Python."""

import math
import re
import shutil
import subprocess

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.compiled import native
from support import paper_gradient

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

MAIN = r"""
#include <math.h>
#include <stdio.h>
#include "seeker.h"
#if SEEKER_MARGINS
#define STEP(controller, cost) seeker_step(controller, cost, (double[]){theta[0] - 2.2})
#else
#define STEP seeker_step
#endif
static void print(const double *values, int count) { while (count--) printf("%.17g ", *values++); }
int main(void) {
  static seeker_t controller, other;
  const double *theta = seeker_theta(&controller);
  double values[SEEKER_N * SEEKER_N] = {0};
  seeker_init(&other);
  seeker_init(&controller);
  for (int step = 0; step < 3000; ++step) {
    const double a = theta[0] - 2, b = SEEKER_N > 1 ? theta[SEEKER_N - 1] - 4 : 0;
    const double cost = 0.5 * (3 * a * a + 2 * a * b + 4.5 * b * b) + (step * 7919 % 101) * 1e-5;
    const int is_missing = step % 97 == 5 || (step >= 1500 && step < 1512);
    if (step == 2000) seeker_hold(&controller);
    if (step == 2100) seeker_resume(&controller);
    print(STEP(&controller, is_missing ? NAN : step == 900 ? INFINITY : step == 1200 ? 1e9 : cost), SEEKER_N);
    STEP(&other, -cost);
  }
  print(seeker_estimate(&controller), SEEKER_N);
  printf("%llu %llu ", seeker_missing(&controller), seeker_outliers(&controller));
#if SEEKER_HAS_GAMMA
  seeker_gamma(&controller, values);
#elif SEEKER_HAS_HESSIAN
  seeker_hessian(&controller, values);
#endif
  print(values, SEEKER_N * SEEKER_N);
#if SEEKER_HAS_STATUS
  seeker_uncertainty(&controller, values);
  print(values, SEEKER_N);
  printf("%.17g %d", seeker_noise(&controller), seeker_status(&controller));
#endif
  return 0;
}
"""
AWKWARD = '*/ "x" ??/\n#error ${n} \\ é /*'
STRICT = [
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Werror",
    "-D__USE_MINGW_ANSI_STDIO=1",
]  # the last for %llu on Windows


def assert_matches_python(diagram, folder):
    source, _ = diagrams.export_c(diagram, 0.01, folder)
    (folder / "main.c").write_text(MAIN)
    subprocess.run(["cc", "-std=c99", *STRICT, "main.c", source, "-lm", "-o", "run"], cwd=folder, check=True)
    printed = np.array(subprocess.check_output([folder / "run"]).split(), float)

    controller, expected = diagrams.Controller(diagram, 0.01), []
    is_adaptive, n = diagram.name == "adaptive_newton", len(controller.theta)
    for step in range(3000):
        {2000: controller.hold, 2100: controller.resume}.get(step, lambda: None)()
        a, b = controller.theta[0] - 2, controller.theta[-1] - 4 if n > 1 else 0
        cost = 0.5 * (3 * a * a + 2 * a * b + 4.5 * b * b) + (step * 7919 % 101) * 1e-5
        cost = (
            math.nan if step % 97 == 5 or 1500 <= step < 1512 else {900: math.inf, 1200: 1e9}.get(step, cost)
        )
        expected.append(controller.step(cost, [controller.theta[0] - 2.2] if is_adaptive else None))
    expected += [controller.estimate, controller.missing, controller.outliers]
    if controller.hessian is None:
        expected.append(np.zeros((n, n)))
    else:
        expected.append(
            controller["gamma"] if "HAS_GAMMA 1" in (folder / "seeker.h").read_text() else controller.hessian
        )
    if is_adaptive:
        expected += [controller.uncertainty, controller.noise, controller["status"]]
    assert controller.outliers >= 1
    assert_allclose(printed, np.concatenate([np.ravel(item) for item in expected]), atol=1e-9, rtol=0)
    text = source.read_text()
    assert set(re.findall("#include (.*)", text)) == {'"seeker.h"', "<math.h>"}
    assert "alloc(" not in text
    return text


def test_each_scheme_matches_python_guards_included(scheme, tmp_path):
    assert_matches_python(scheme, tmp_path)


class Smoother(blocks.Sampled):
    """A user's clocked block with a large matrix and a long table."""

    def __init__(self, size):
        self.matrix = np.random.default_rng(0).normal(size=(size, size)) / size
        self.knots = np.linspace(-1, 9, 10 * size)
        super().__init__(np.zeros(size), 0.02)

    def update(self, t, x, u):
        return np.tanh(self.matrix @ x + np.interp(u, self.knots, np.sin(self.knots)))

    def compute(self, t, x, u):
        return u + 0.1 * np.mean(x)


def test_large_arrays_are_loops_over_data(tmp_path):
    statements = [
        assert_matches_python(diagrams.insert(paper_gradient(), "plant", Smoother(size)), tmp_path).count(";")
        for size in (70, 140)
    ]
    assert statements[1] < 1.1 * statements[0]


def test_a_blocks_name_stays_text(tmp_path):
    assert_matches_python(
        diagrams.insert(paper_gradient(), "plant", bdsim.blocks.Gain(2), name=AWKWARD), tmp_path
    )


def test_what_cannot_become_c_is_refused_and_writes_nothing(tmp_path):
    slow = diagrams.insert(
        paper_gradient(), "plant", bdsim.blocks.Function(lambda cost: math.tanh(cost)), name="squash"
    )
    with pytest.raises(ValueError, match="'squash' cannot be traced"):
        diagrams.export_c(slow, 0.01, tmp_path)
    with pytest.raises(ValueError, match="name='../x'"):
        diagrams.export_c(paper_gradient(), 0.01, tmp_path, name="../x")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["pid", "time", "size", "clock", "uint8", "speed", "math", "casadi", "core"])
def test_a_name_that_the_c_library_uses_too(name, tmp_path):
    source, header = diagrams.export_c(paper_gradient(), 0.01, tmp_path, name=name)
    (tmp_path / "main.c").write_text(f"""
        #include <sys/types.h>
        #ifndef _WIN32
        #include <termios.h>
        #endif
        #include "{header.name}"
        #include <math.h>
        #include <stdint.h>
        #include <stdlib.h>
        #include <time.h>
        int main(void) {{
          struct bdseek_{name} controller;
          {name}_init(&controller);
          return {name}_step(&controller, cos((double)time(0)))[0] > 2 ? 0 : 1;
        }}""")
    subprocess.run(["cc", *STRICT, "-I.", "main.c", source, "-lm", "-o", "run"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "run"], check=True)


def test_exports_whose_names_extend_each_other_link_together(tmp_path):
    sources = [diagrams.export_c(paper_gradient(), 0.01, tmp_path, name=name)[0] for name in ("a", "a_core")]
    subprocess.run(native.library_command(["cc", *STRICT], "-O0", sources, tmp_path / "both.so"), check=True)
    with pytest.raises(ValueError, match="would replace the C library's function sem_init"):
        diagrams.export_c(paper_gradient(), 0.01, tmp_path, name="sem")


def test_parameter_names_stay_text(tmp_path):
    names = [AWKWARD, "Lüfter2"]
    diagrams.export_c(paper_gradient(theta0=dict.fromkeys(names, 1.0)), 0.01, tmp_path)
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "seeker.h"
        int main(void) { const char *names[SEEKER_N] = SEEKER_NAMES; printf("%s|%s", names[0], names[1]); }""")
    subprocess.run(["cc", "-std=c99", *STRICT, "main.c", "-o", "run"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "run"]).decode().replace("\r\n", "\n") == "|".join(names)
