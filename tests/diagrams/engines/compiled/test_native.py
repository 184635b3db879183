"""C is an optimisation only: the result is the same with it, without it, and with a broken cache."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.compiled import native, stepper, vectorising
from bdseek.diagrams.engines.stepping.recording import Recording
from support import paper_gradient, paper_newton

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
FILES_OF_A_BUILD = 2 if os.name == "nt" else 1  # Windows cannot remove the draft while it is loaded
SOURCE = f"{'__declspec(dllexport)' * (os.name == 'nt')} int answer(void) {{ return 42; }}"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BDSEEK_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(native, "cores", lambda: 2)
    stepper.stepper_for.cache_clear()
    native.stop_compilers()
    yield tmp_path / "cache"
    native.stop_compilers()
    stepper.stepper_for.cache_clear()


def finish_builds():
    for build in native.unfinished_builds():
        build.wait()


def as_c(diagram, duration):
    """A run that is in C from its first step, after checking it against one that changed over on the way."""
    first = diagrams.simulate(diagram, duration)
    finish_builds()
    second = diagrams.simulate(diagram, duration)
    for name in first:
        assert_array_equal(first[name], second[name])
    return second


@needs_compiler
def test_same_bits_with_and_without_a_working_compiler(cache, monkeypatch):
    compiled = as_c(paper_newton(), 600)
    assert [path.name for path in cache.parent.iterdir()] == ["cache"]
    assert [path.suffix for path in cache.iterdir()] == [".so"] * FILES_OF_A_BUILD
    for compiler in ("", "no-such-compiler", "false", 'no-such "compiler'):
        monkeypatch.setenv("CC", compiler)
        stepper.stepper_for.cache_clear()
        interpreted = diagrams.simulate(paper_newton(), 600, engine="compiled")
        for name in compiled:
            assert_array_equal(interpreted[name], compiled[name], err_msg=f"CC={compiler}")


@needs_compiler
@pytest.mark.parametrize("most_operations", [0, 1500])
def test_same_bits_with_clocks_and_limits(cache, monkeypatch, most_operations):
    monkeypatch.setattr(stepper, "_INLINE_UP_TO", most_operations)
    monkeypatch.setattr(vectorising, "_MOST_OPERATIONS", most_operations)
    plant = diagrams.series(lambda theta: np.cosh(theta - 1).sum() ** 1.5, blocks.Noise(0.01, period=0.05))
    scheme = diagrams.classic(plant, theta0=[0, 0], amplitude=0.1, gain=0.05, bounds=(-1, 0.5))
    compiled = as_c(scheme, 600)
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
    finish_builds()
    assert len(list(cache.iterdir())) == FILES_OF_A_BUILD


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


@pytest.mark.parametrize("compiler", ["g++", "gcc -fvisibility=hidden", "gcc -Drun_steps=other_name"])
def test_a_compiler_that_names_functions_its_own_way(cache, monkeypatch, compiler):
    if not shutil.which(compiler.split()[0]):
        pytest.skip("needs that compiler")
    monkeypatch.setenv("CC", compiler)
    assert as_c(paper_gradient(), 1000).averaged("theta")[-1] == pytest.approx([2, 4], abs=0.02)
    assert len(list(cache.iterdir())) == FILES_OF_A_BUILD


@pytest.mark.skipif(os.name != "posix", reason="makes executable files")
@pytest.mark.parametrize(
    ("name", "command", "options"),
    [
        (r"C:\mingw\bin\gcc.exe", "{}", []),
        (r"C:\Program Files\LLVM\clang.exe", "{} -m64 -w", ["-m64", "-w"]),
        (r"C:\Program Files\LLVM\clang.exe", '"{}" -m64', ["-m64"]),
        ("O'Brien cc", "{}", []),
        ("gcc", '"{}', []),
        ("gcc", "{} '-DNAME=a b'", ["-DNAME=a b"]),
    ],
)
def test_cc_is_read_as_the_user_meant_it(tmp_path, monkeypatch, name, command, options):
    (tmp_path / name).touch(mode=0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", command.format(name))
    assert native.compiler() == [str(tmp_path / name), *options]


@pytest.mark.parametrize(
    ("platform", "compiler", "options"),
    [
        ("linux", ["/usr/bin/cc"], ["-fPIC", "-lm", "-shared"]),
        ("linux", ["/usr/bin/x86_64-w64-mingw32-gcc"], ["-shared"]),
        ("linux", ["clang", "--target=x86_64-pc-windows-msvc"], ["-shared"]),
        ("win32", [r"C:\LLVM\bin\clang.exe"], ["-shared"]),
        ("win32", [r"C:\VC\bin\CL.EXE"], ["-LD"]),
    ],
)
def test_each_compiler_gets_only_the_options_that_it_knows(monkeypatch, platform, compiler, options):
    monkeypatch.setattr(native, "sys", SimpleNamespace(platform=platform))
    command = native.library_command(compiler, "-O2", ["a.c"], "a.dll")
    assert [option for option in ("-fPIC", "-lm", "-shared", "-LD") if option in command] == options


@needs_compiler
@pytest.mark.skipif(os.name != "nt", reason="runs a batch file")
def test_the_compiler_of_visual_studio_is_found_and_gets_its_environment(cache, monkeypatch, tmp_path):
    """Small programs stand in for Microsoft's, in its layout of folders."""
    tools = tmp_path / "Visual Studio (2022) ü" / "VC"
    cl = tools / "Tools/MSVC/14.40/bin/Hostx64/x64/cl.exe"
    finder = tmp_path / "Microsoft Visual Studio/Installer/vswhere.exe"
    script = tools / "Auxiliary/Build/vcvarsall.bat"
    for path in (cl, finder, script):
        path.parent.mkdir(parents=True)
    cl.touch()
    script.write_text("@echo Developer Prompt\n@set INCLUDE=headers for %1\n")
    Path("finder.c").write_text(f"int puts(); int main() {{ return puts({json.dumps(str(cl))}) < 0; }}")
    subprocess.run(["cc", "-std=c99", "finder.c", "-o", finder], check=True)
    monkeypatch.setenv("PROGRAMFILES(X86)", str(tmp_path))
    monkeypatch.setenv("CC", "cl")
    monkeypatch.delenv("INCLUDE", raising=False)
    monkeypatch.setattr(native, "_visual_studio", native._visual_studio.__wrapped__)
    assert native.compiler() == [str(cl)]
    assert native.environment([str(cl)])["INCLUDE"] == "headers for x64"


needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the state of a process")


@pytest.fixture
def endless_compiler(cache, monkeypatch, tmp_path):
    """A compiler that starts a program of its own and never ends. The fixture waits for that program's number."""
    script, note = tmp_path / "endless", tmp_path / "started"
    script.write_text(f"#!/bin/sh\nsleep 100 &\necho $! > '{note}.new'; mv '{note}.new' '{note}'\nwait\n")
    script.chmod(0o700)
    monkeypatch.setenv("CC", str(script))
    return lambda: soon(note.exists) and int(note.read_text())


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def has_ended(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().split()[2] == "Z"
    except OSError:
        return True


@needs_linux
def test_a_run_does_not_wait_for_the_compiler(endless_compiler):
    assert diagrams.simulate(paper_newton(), 600).complete
    process = endless_compiler()
    assert not has_ended(process)
    native.stop_compilers()
    assert soon(lambda: has_ended(process))


@needs_linux
def test_ctrl_c_ends_the_compiler_of_a_run(endless_compiler, monkeypatch):
    accept = Recording.accept

    def interrupted(recording, count, t):
        if native.unfinished_builds() and endless_compiler():
            raise KeyboardInterrupt
        accept(recording, count, t)

    monkeypatch.setattr(Recording, "accept", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        diagrams.simulate(paper_newton(), 600)
    assert soon(lambda: has_ended(endless_compiler()))


@needs_linux
@pytest.mark.parametrize("ending", [None, "SIGINT", "SIGKILL"])
def test_no_compiler_outlives_python(endless_compiler, ending, tmp_path):
    script = f"import runpy, sys; runpy.run_path({native.__file__!r})['Build']({SOURCE!r}); sys.stdin.read()"
    (scratch := tmp_path / "scratch").mkdir()
    environment = {**os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, env=environment) as python:
        process = endless_compiler()
        assert not has_ended(process)
        if ending:
            python.send_signal(getattr(signal, ending))
    assert soon(lambda: has_ended(process))
    assert soon(lambda: not list(scratch.iterdir()))
