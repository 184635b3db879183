"""Digital and hybrid blocks in a controller, and in its C."""

import shutil
import subprocess

import bdsim
import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.blocks import DigitalPID, DiscreteSystem, SampleHold, UnitDelay
from support import paper_cost, paper_map

from .test_hybrid import Crossings, Latch, Timer

MAIN = r"""
#include <stdio.h>
#include "law.h"
int main(void) {
  static struct bdseek_law law;
  double reading;
  law_init(&law);
  while (scanf("%lf", &reading) == 1) {
    law_step(&law, reading);
    printf("%.17g\n", (double)law_theta(&law)[0]);
  }
}
"""
READINGS = np.sin(0.4 * np.arange(60)) + 0.1


def law(*parts):
    d = diagrams.Diagram()
    d.INPORT(1, name="in")
    d.OUTPORT(1, name="out")
    previous = "in"
    for i, part in enumerate(parts):
        d.add(f"b{i}", part)
        d.connect(previous, f"b{i}.0" if part.nin > 1 else f"b{i}")
        previous = f"b{i}"
    d.connect(previous, "out")
    return d


def stepped(diagram, readings=READINGS, dt=0.1):
    controller = diagrams.Controller(diagram, dt=dt, outlier_factor=None)
    return np.array([controller.step(reading)[0] for reading in readings])


def test_a_step_returns_the_output_of_its_own_tick():
    z = control.tf([1, 0], [1], 0.1)
    pid = 2 + 0.3 / (z - 1) + 0.5 * 20 * (z - 1) / (3 * z - 1)
    found = stepped(law(SampleHold(0.1), DigitalPID(2, 3, 0.5, period=0.1, cutoff=20), SampleHold(0.1)))
    assert_allclose(found, control.forced_response(pid, inputs=READINGS).outputs, atol=1e-12)


def test_a_difference_needs_both_its_terms_from_one_instant():
    d = diagrams.Diagram()
    d.INPORT(1, name="in")
    d.add("last", UnitDelay(0.1))
    d.SUM("+-", name="change")
    d.OUTPORT(1, name="out")
    d.chain("in", "change.0", "out")
    d.chain("in", "last", "change.1")
    assert_allclose(stepped(d), np.diff(READINGS, prepend=0))


def test_a_slower_rate_with_an_offset():
    found = stepped(law(SampleHold(0.3, offset=0.2)), np.arange(1.0, 10))
    assert_array_equal(found, [0, 0, 3, 3, 3, 6, 6, 6, 9])
    with pytest.raises(ValueError, match=r"offset=0\.25, which is no multiple of dt=0\.1"):
        stepped(law(SampleHold(0.3, offset=0.25)))


def test_jumps_show_in_the_step_that_causes_them():
    readings = [2, 0.5, -1, 0, 1, 3, -2]
    assert_array_equal(stepped(law(Latch(1, -1), Latch(0.6, 0.4)), readings), [1, 1, 0, 0, 1, 1, 0])
    assert_array_equal(stepped(law(Crossings()), readings), [0, 0, 0, 1, 1, 1, 1])


def test_a_timer_is_not_a_step_late():
    assert_allclose(stepped(law(Timer()), np.zeros(24)), 0.1 * (np.arange(1, 25) % 8), atol=1e-9)


def test_a_chain_of_jumps_costs_no_more_than_its_length(tmp_path):
    chains = [law(*(Latch(0.6, 0.4) for _ in range(count))) for count in (3, 12)]
    short, long = (diagrams.export_c(chain, 0.1, tmp_path)[0].stat().st_size for chain in chains)
    assert long < 5 * short
    assert_array_equal(stepped(chains[1], [1, 0, 1]), [1, 0, 1])


def test_a_checkpoint_keeps_the_side_of_each_guard(tmp_path):
    first = diagrams.Controller(law(SampleHold(0.1), Crossings()), dt=0.1, outlier_factor=None)
    first.step(-1.0)
    first.save(tmp_path / "law.json")
    second = diagrams.Controller(law(SampleHold(0.1), Crossings()), dt=0.1, outlier_factor=None)
    second.restore(tmp_path / "law.json")
    assert second.step(1.0) == 1


@pytest.mark.parametrize(
    ("after", "make"),
    [
        ("plant", lambda: UnitDelay(0.1, x0=paper_cost(np.array([2.5, 3])))),
        ("plant", lambda: blocks.DeadTime(0.1, start=paper_cost(np.array([2.5, 3])))),
        ("plant", lambda: blocks.Hold(during=(0.9, 1.2))),
        ("actuator", lambda: DiscreteSystem(([0.8, 0], [1, -0.2]), 0.1, n=2, x0=[3.125, 3.75])),
    ],
)
def test_a_seeker_with_digital_parts_runs_as_it_was_simulated(after, make):
    seeker = diagrams.adaptive_newton(paper_map(), theta0=[2.5, 3], max_rate=0.5, dt=0.1)
    seeker = diagrams.insert(seeker, after, make(), name="part", side="controller")
    seeker.label("applied", "part" if after == "actuator" else "actuator")
    controller = diagrams.Controller(seeker, dt=0.1)
    for theta in diagrams.simulate(seeker, 2.05, dt=0.05)["applied"][1::2]:
        assert_allclose(controller.theta, theta, atol=1e-8)
        controller.step(paper_cost(controller.theta))


def test_a_step_on_a_tick_is_on_time():
    d = law(bdsim.blocks.Sum("++"))
    d.STEP(0.9, name="r")  # 3 × 0.3 falls short of it
    d.connect("r", "b0.1")
    assert_array_equal(stepped(d, np.zeros(4), dt=0.3), [0, 0, 1, 1])


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-14), ("single", 1e-5)])
def test_the_exported_c_is_the_controller(precision, error, tmp_path):
    pid = DigitalPID(1, 2, 0.1, period=0.3, offset=0.1, limits=(-9, 9))
    d = law(Latch(0.5, -0.5), DiscreteSystem(([1, 0.5], [2, -1]), 0.1), bdsim.blocks.Sum("+-"), pid)
    d.add("count", Crossings())
    d.connect("in", "count")
    timed = d.SUM("++++", name="timed")
    wave = d.WAVEFORM("square", freq=1 / 1.4)
    table = d.PIECEWISE(*((0.1 * k, k % 3) for k in range(60)))
    for port, source in enumerate((d.STEP(0.7), wave, table, "count")):
        d.connect(source, timed[port])
    d.connect(timed, "b2.1")
    source, _ = diagrams.export_c(d, 0.1, tmp_path, name="law", precision=precision, outlier_factor=None)
    (tmp_path / "main.c").write_text(MAIN)
    subprocess.run(["cc", "main.c", source, "-lm", "-o", "run"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "run"], input=" ".join(map(str, READINGS)), text=True)
    expected = stepped(d)
    assert len(set(expected)) > 5
    assert_allclose(np.array(printed.split(), float), expected, atol=error)
