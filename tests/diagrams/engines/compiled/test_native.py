"""C is an optimisation only: the result is the same with it, without it, and with a broken cache."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.compiled import native, stepper, vectorising
from support import paper_gradient, paper_newton

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BDSEEK_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.chdir(tmp_path)
    stepper.stepper_for.cache_clear()
    yield tmp_path / "cache"
    stepper.stepper_for.cache_clear()


@needs_compiler
@pytest.mark.parametrize("compiler", ["", "no-such-compiler", "false"])
def test_same_bits_with_and_without_a_working_compiler(cache, monkeypatch, compiler):
    compiled = diagrams.simulate(paper_newton(), 600)
    assert [path.name for path in cache.parent.iterdir()] == ["cache"]
    assert [path.suffix for path in cache.iterdir()] == [".so"]
    monkeypatch.setenv("CC", compiler)
    stepper.stepper_for.cache_clear()
    interpreted = diagrams.simulate(paper_newton(), 600, engine="compiled")
    for name in compiled:
        assert_array_equal(interpreted[name], compiled[name])


@needs_compiler
@pytest.mark.parametrize("most_operations", [0, 1500])
def test_same_bits_with_clocks_and_limits(cache, monkeypatch, most_operations):
    monkeypatch.setattr(stepper, "_INLINE_UP_TO", most_operations)
    monkeypatch.setattr(vectorising, "_MOST_OPERATIONS", most_operations)
    plant = diagrams.series(lambda theta: np.cosh(theta - 1).sum() ** 1.5, blocks.Noise(0.01, period=0.05))
    scheme = diagrams.classic(plant, theta0=[0, 0], amplitude=0.1, gain=0.05, bounds=(-1, 0.5))
    compiled = diagrams.simulate(scheme, 600)
    assert list(cache.iterdir())
    monkeypatch.setenv("CC", "")
    stepper.stepper_for.cache_clear()
    interpreted = diagrams.simulate(scheme, 600)
    for name in compiled:
        assert_array_equal(interpreted[name], compiled[name])


@needs_compiler
def test_a_short_run_is_not_compiled_and_new_numbers_need_no_new_code(cache):
    diagrams.simulate(paper_newton(), 1)
    assert not cache.exists()
    for mu, omega_r in ((0.1, 0.1), (0.2, 0.05), (0.3, 0.02)):
        diagrams.simulate(paper_newton(mu=mu, omega_r=omega_r, theta0=[2.5, 3 + mu]), 600, dt=1)
    assert len(list(cache.iterdir())) == 1


@needs_compiler
def test_processes_share_the_cache_and_a_damaged_entry_is_rebuilt(cache):
    script = f"import runpy; print(runpy.run_path({native.__file__!r})['load']({SOURCE!r}).answer())"
    racers = [subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in range(3)]
    assert [int(racer.communicate()[0]) for racer in racers] == [42] * 3
    for path in cache.iterdir():
        path.write_bytes(path.read_bytes()[:4000])
    assert native.load(SOURCE).answer() == 42


@needs_compiler
@pytest.mark.skipif(os.name != "posix", reason="sets POSIX permissions")
def test_a_cache_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    assert native.load(SOURCE).answer() == 42
    assert not list(cache.iterdir())


def test_a_large_diagram_takes_the_same_steps_without_inlining(cache, monkeypatch):
    inlined = diagrams.simulate(paper_gradient(), 5)
    monkeypatch.setattr(stepper, "_INLINE_UP_TO", 0)
    stepper.stepper_for.cache_clear()
    assert diagrams.simulate(paper_gradient(), 5)["theta"] == pytest.approx(inlined["theta"], abs=1e-9)
