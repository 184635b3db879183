"""`learn`, `advance` and the schedule of `adaptive_newton` in exported C, against the controller."""

import shutil
import subprocess

import numpy as np
import pytest

from bdseek import diagrams

PROGRAM = """
#include <stdio.h>
#include "seeker.h"
int main(void) {
  static struct bdseek_seeker controller;
  double cost, load, theta, age, coming, schedule;
  seeker_init(&controller);
  while (scanf("%lf %lf %lf %lf %lf", &cost, &load, &theta, &age, &coming) == 5) {
    seeker_learn(&controller, cost, &load, &theta, age);
    theta = *seeker_advance(&controller, &coming);
    seeker_schedule(&controller, &schedule);
    printf("%.17g %.17g\\n", theta, schedule);
  }
  return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_late_readings_and_coming_conditions_give_the_controllers_run(tmp_path):
    scheme = diagrams.adaptive_newton(None, theta0=0, max_rate=0.2, dt=1, conditions={"load": (2, 8)})
    controller, loads = diagrams.Controller(scheme, 1), 5 + 2 * np.sin(np.arange(121) / 7)
    thetas, rows, expected = [], [], []
    for k in range(120):
        thetas.append(controller.theta[0])
        theta, load = thetas[k - (age := k % 3)], loads[k - age]
        rows.append([cost := load + (theta - 0.2 * load) ** 2, load, theta, age, loads[k + 1]])
        controller.learn(cost, theta, conditions=[load], age=age)
        expected.append([*controller.advance([loads[k + 1]]), *controller.schedule["load"]])
    assert expected[-1][1] == pytest.approx(0.2, rel=0.05)

    diagrams.export_c(scheme, 1, tmp_path)
    (tmp_path / "main.c").write_text(PROGRAM)
    flags = ["-std=c99", "-Wall", "-Werror", "-ffp-contract=off"]
    subprocess.run(["cc", *flags, "main.c", "seeker.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    given = "\n".join(" ".join(repr(float(value)) for value in row) for row in rows)
    printed = subprocess.check_output([tmp_path / "main"], input=given, text=True)
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected, atol=1e-9)
