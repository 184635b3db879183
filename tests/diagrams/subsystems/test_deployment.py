"""One controller with every switching block, `Solve` and each kind of subsystem, in all the forms that it can take."""

import ctypes
import shutil
import subprocess

import bdsim
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.compiled import native

DT = 0.1
COSTS = np.round(2 * np.sin(0.31 * np.arange(1, 61)), 2) + 0.003
needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def box(block):
    inner = diagrams.Diagram()
    inner.INPORT(1, name="in", onames=["u"])
    inner.add("part", block)
    inner.OUTPORT(1, name="out")
    inner.chain(*inner.blocknames)
    return inner


@pytest.fixture(scope="module")
def everything():
    d = diagrams.Diagram()
    d.INPORT(1, name="J")
    d.SUM("+-", name="error")
    d.SQRT(name="root")
    parts = {
        "relay": blocks.Relay(1, -1, high=3, low=-2),
        "limiter": blocks.RateLimiter(2, falling=3),
        "play": blocks.Backlash(1),
        "mass": blocks.StickSlip(2, 1, 0.8),
        "law": blocks.PID(1, 2, limits=(-1, 2), tracking=0.25),
        "choice": blocks.Switch(0.5),
        "solved": blocks.Solve(1.0, iterations=15),
        "gated": diagrams.masked(
            diagrams.enabled(box(bdsim.blocks.Integrator(5)), states="reset"), {"k": 3}, {"part.gain": "k"}
        ),
        "passed": diagrams.enabled(box(bdsim.blocks.Gain(2)), y0=9),
        "sampled": diagrams.triggered(box(blocks.UnitDelay(1, x0=4)), edge="either", y0=7),
    }
    d.MUX(len(parts), name="all")
    for port, (name, part) in enumerate(parts.items()):
        d.add(name, part)
        d.connect(name, f"all.{port}")
    d.connect("J", "relay", "limiter", "play", "mass", "law", "choice.above", "choice.control", "error.0")
    d.connect("J", "gated.u", "gated.enable", "passed.u", "passed.enable", "sampled.u", "sampled.trigger")
    d.connect("relay", "choice.below")
    d.chain("solved", "root", "error.1", "solved")
    d.connect("all", d.OUTPORT(1, name="theta"))
    return d


@pytest.fixture(scope="module")
def by_hand():
    relay, limited, play, v, integral = -2, COSTS[0], 0, 0, 0
    state, gated, passed, delayed, sampled, last, rows = 5, 0, 9, 4, 7, COSTS[0], []
    for J in COSTS:
        relay = 3 if J >= 1 else -2 if J <= -1 else relay
        limited += np.clip(J - limited, -3 * DT, 2 * DT)
        play = np.clip(play, J - 0.5, J + 0.5)
        way = np.sign(v) or np.sign(J) * (abs(J) > 1)
        v = way * max(way * (v + DT * (J - 0.8 * way) / 2), 0)
        integral += DT * (2 * J + (np.clip(J + integral, -1, 2) - J - integral) / 0.25)
        solved = brentq(lambda z, J=J: z + np.sign(z) * abs(z) ** 0.5 - J, -3, 3, xtol=1e-14)
        state = state + DT * 3 * J if J > 0 else 5
        gated, passed = (state, 2 * J) if J > 0 else (gated, passed)
        sampled, delayed = (delayed, J) if J * last < 0 else (sampled, delayed)
        law, choice, last = np.clip(J + integral, -1, 2), J if J > 0.5 else relay, J
        rows.append([relay, limited, play, v, law, choice, solved, gated, passed, sampled])
    return np.array(rows)


def test_the_controller_of_a_saved_diagram(everything, by_hand, tmp_path):
    diagrams.save(everything, tmp_path / "everything.json")
    controller = diagrams.Controller(diagrams.load(tmp_path / "everything.json"), DT, outlier_factor=None)
    assert_allclose([controller.step(J) for J in COSTS], by_hand, atol=1e-9)


@needs_a_compiler
def test_the_c_export(everything, by_hand, tmp_path):
    diagrams.export_c(everything, DT, tmp_path, outlier_factor=None)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "seeker.so", "seeker.c", "-lm"], cwd=tmp_path, check=True)
    library, state = ctypes.CDLL(str(tmp_path / "seeker.so")), ctypes.create_string_buffer(10**6)
    library.seeker_step.restype = ctypes.POINTER(ctypes.c_double)
    library.seeker_init(state)
    assert_allclose([library.seeker_step(state, ctypes.c_double(J))[:10] for J in COSTS], by_hand, atol=1e-9)


@needs_a_compiler
def test_the_fmu_export(everything, by_hand, tmp_path, monkeypatch):
    command = native.library_command  # optimising would take ten times as long as the rest
    monkeypatch.setattr(native, "library_command", lambda cc, level, *files: command(cc, "-O0", *files))
    fmpy = pytest.importorskip("fmpy")
    folder = fmpy.extract(
        diagrams.export_fmu(everything, DT, tmp_path / "all.fmu", outlier_factor=None), tmp_path / "all"
    )
    description = fmpy.read_model_description(folder)
    references = {variable.name: variable.valueReference for variable in description.modelVariables}
    outputs = [
        variable.valueReference for variable in description.modelVariables if variable.causality == "output"
    ]
    fmu = fmpy.instantiate_fmu(folder, description)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for step, (J, row) in enumerate(zip(COSTS, by_hand, strict=True)):
        fmu.setFloat64([references["J"]], [J])
        fmu.doStep(step * DT, DT)
        assert_allclose(fmu.getFloat64(outputs[:10]), row, atol=1e-9)
    fmu.freeInstance()


def test_the_blocks_are_drawn(tmp_path):
    d = diagrams.Diagram()
    parts = [blocks.PID(1), blocks.RateLimiter(1), blocks.Backlash(1), blocks.Solve(), blocks.StickSlip(1, 1)]
    for part in parts:
        d.add(type(part).__name__, part)
    d.chain(*d.blocknames, "PID")
    shown = {text.get_text() for text in diagrams.render(d, tmp_path / "loop.svg").findobj(Text)}
    assert {*d.blocknames} <= shown
