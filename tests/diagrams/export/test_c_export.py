"""The exported C, compiled strictly and run in closed loop beside Python."""

import math
import shutil
import subprocess

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import diagrams
from support import paper_cost, paper_gradient, paper_newton

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

MAIN = r"""
#include <math.h>
#include <stdio.h>
#include "other.h"
#include "seeker.h"
int main(void) {
  seeker_t controller;
  other_t other;
  const double *theta;
  double gamma[4] = {0};
  other_init(&other);
  seeker_init(&controller);
  theta = seeker_theta(&controller);
  for (int step = 0; step < 10000; ++step) {
    const double a = theta[0] - 2, b = theta[1] - 4, cost = 0.5 * (3 * a * a + 2 * a * b + 4.5 * b * b);
    if (step == 7000) seeker_hold(&controller);
    if (step == 7100) seeker_resume(&controller);
    theta = seeker_step(&controller, step % 97 == 5 ? NAN : step == 900 ? INFINITY : step == 4000 ? 1e9 : cost);
    printf("%.17g %.17g\n", theta[0], theta[1]);
  }
#if SEEKER_HAS_GAMMA
  seeker_gamma(&controller, gamma);
#endif
  printf("%.17g %.17g\n", seeker_estimate(&controller)[0], seeker_estimate(&controller)[1]);
  printf("%llu %llu\n%.17g %.17g\n", seeker_missing(&controller), seeker_outliers(&controller), gamma[0], gamma[1]);
  return 0;
}
"""
AWKWARD = '*/ "x" ??/\n#error ${n} \\ é /*'
SCHEMES = {
    "gradient": lambda: diagrams.insert(
        paper_gradient(bounds=(0, 3.5)), "plant", bdsim.blocks.Gain(2), name=AWKWARD
    ),
    "newton": paper_newton,
    "full_newton": lambda: diagrams.full_newton(None, theta0=[0, 0], max_rate=1.5, rate=0.05),
    "classic_newton": lambda: diagrams.classic_newton(
        None, theta0=[2.5, 3], amplitude=0.1, gain=0.01, gamma0=0.1
    ),
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_c_matches_python(scheme, tmp_path):
    source, _ = diagrams.export_c(SCHEMES[scheme](), 0.01, tmp_path)
    other, _ = diagrams.export_c(paper_gradient(), 0.02, tmp_path, name="other")
    (tmp_path / "main.c").write_text(MAIN)
    strict = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"]
    subprocess.run([*strict, "main.c", source, other, "-lm", "-o", "run"], cwd=tmp_path, check=True)
    printed = np.loadtxt(subprocess.check_output([tmp_path / "run"], text=True).splitlines())

    controller, expected = diagrams.Controller(SCHEMES[scheme](), 0.01), []
    for step in range(10_000):
        {7000: controller.hold, 7100: controller.resume}.get(step, lambda: None)()
        cost = {900: math.inf, 4000: 1e9}.get(step, paper_cost(controller.theta))
        expected.append(controller.step(math.nan if step % 97 == 5 else cost))
    gamma = [0, 0] if controller.hessian is None else controller["gamma"][0]
    expected += [controller.estimate, [controller.missing, controller.outliers], gamma]
    assert controller.outliers == 1
    assert_allclose(printed, expected, atol=1e-9, rtol=0)
    text = source.read_text()
    assert {line for line in text.splitlines() if "#include" in line} == {
        '#include "seeker.h"',
        "#include <math.h>",
    }
    assert "alloc(" not in text


def test_what_cannot_become_c_is_refused_and_writes_nothing(tmp_path):
    slow = diagrams.insert(
        paper_gradient(), "plant", bdsim.blocks.Function(lambda cost: math.tanh(cost)), name="squash"
    )
    with pytest.raises(ValueError, match="'squash' cannot be traced"):
        diagrams.export_c(slow, 0.01, tmp_path)
    with pytest.raises(ValueError, match="name='../x'"):
        diagrams.export_c(paper_gradient(), 0.01, tmp_path, name="../x")
    assert not list(tmp_path.iterdir())


STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror"]


@pytest.mark.parametrize("name", ["pid", "time", "size", "clock", "uint8", "speed", "math", "casadi", "core"])
def test_a_name_that_the_c_library_uses_too(name, tmp_path):
    source, header = diagrams.export_c(paper_gradient(), 0.01, tmp_path, name=name)
    (tmp_path / "main.c").write_text(f"""
        #include <sys/types.h>
        #include <termios.h>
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
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", *sources, "-o", tmp_path / "both.so"], check=True)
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
    assert subprocess.check_output([tmp_path / "run"]).decode() == "|".join(names)
