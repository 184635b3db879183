"""Exported FMUs, as FMPy sees them."""

import contextlib
import copy
import functools
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.diagrams import export_fmu
from bdseek.diagrams.export import fmu_binaries
from bdseek.diagrams.export.fmu_binaries import MINGW
from support import paper_cost, paper_gradient, paper_newton

fmpy = pytest.importorskip("fmpy")
validation = pytest.importorskip("fmpy.validation")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

DT = 0.01
NAMES = ["fan <&> é", "J"]


def seeker():
    return paper_newton(theta0=dict(zip(NAMES, [2.5, 3], strict=True)))


@pytest.fixture(scope="module", autouse=True)
def quick_builds():
    """MinGW and optimisation would each double the time of an export."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fmu_binaries, "MINGW", "no-such-compiler")
        patch.setattr(fmu_binaries, "_LEVEL", "-O0")
        yield


@pytest.fixture(scope="module", params=[2, 3])
def path(request, tmp_path_factory):
    return export_fmu(seeker(), DT, tmp_path_factory.mktemp("fmu") / "2nd seeker.fmu", request.param)


@functools.cache
def unused():
    return diagrams.Controller(seeker(), DT)


class Running:
    """An instance, driven by the names of its variables."""

    def __init__(self, folder):
        self.description = description = fmpy.read_model_description(folder)
        self.fmu = fmpy.instantiate_fmu(str(folder), description)
        self.references = {variable.name: variable.valueReference for variable in description.modelVariables}
        self.outputs = [v.valueReference for v in description.modelVariables if v.causality == "output"]
        self.real = "Real" if description.fmiVersion == "2.0" else "Float64"
        self.state = "FMUstate" if description.fmiVersion == "2.0" else "FMUState"
        self.start()

    def start(self):
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        self.t = 0.0

    def read(self):
        return np.array(getattr(self.fmu, f"get{self.real}")(self.outputs))

    def step(self, length=DT, **inputs):
        for name, value in inputs.items():
            kind = "Boolean" if isinstance(value, bool) else self.real
            getattr(self.fmu, f"set{kind}")([self.references[name]], [value])
        self.fmu.doStep(self.t, length)
        self.t += length
        return self.read()


@contextlib.contextmanager
def running(folder):
    instance = Running(folder)
    try:
        yield instance
    finally:
        instance.fmu.freeInstance()


@pytest.fixture
def folder(path, tmp_path):
    return Path(fmpy.extract(path, tmp_path / "unzipped"))


def assert_matches_controller(folder, steps):
    controller = copy.copy(unused())
    with running(folder) as one, running(folder) as other:
        for step in range(steps):
            assert_allclose(one.read(), [*controller.theta, *controller.estimate], atol=1e-10, rtol=0)
            cost, hold = math.nan if step == 20 else paper_cost(one.read()[:2]), 30 <= step < 40
            (controller.hold if hold else controller.resume)()
            controller.step(cost)
            one.step(J=cost, hold=hold)
            other.step(J=-1.0)


def test_it_is_valid_and_names_its_variables(path):
    assert validation.validate_fmu(str(path)) == []
    found = [(v.causality, v.name) for v in fmpy.read_model_description(path).modelVariables[1:]]
    outputs = [NAMES[0], "theta_J", f"{NAMES[0]}_estimate", "J_estimate"]
    assert found == [("input", "J"), ("input", "hold"), *(("output", name) for name in outputs)]


def test_it_matches_the_controller_in_closed_loop(folder):
    assert_matches_controller(folder, 1500)


def test_adaptive_newton_takes_its_margins_conditions_and_late_readings(tmp_path):
    diagram = diagrams.adaptive_newton(
        None, theta0={"fan": 1, "age": 3}, max_rate=5, dt=DT, margins=2, conditions={"load": (0, 1)}
    )
    path, controller = export_fmu(diagram, DT, tmp_path / "limited.fmu"), diagrams.Controller(diagram, DT)
    assert validation.validate_fmu(str(path)) == []
    random = np.random.default_rng(0)
    loads, thetas = random.random(601), []
    with running(Path(fmpy.extract(path, tmp_path / "unzipped"))) as instance:
        for k, noise in enumerate(random.normal(0, 1e-3, 600)):
            thetas.append(instance.read()[:2])
            lateness, is_new, is_known = int(k % 5 == 4), k % 7 != 6, k % 2 == 0
            theta, load = thetas[k - lateness], loads[k - lateness]
            cost, margins = paper_cost(theta) + load + noise, [9 - theta[1], 1.5 - theta[0]]
            inputs = {"J": cost, "margins[0]": margins[0], "margins[1]": margins[1], "load": load}
            inputs |= {"fan_readback": theta[0], "age_readback": theta[1], "use_readback": bool(lateness)}
            inputs |= {"age_": lateness * DT, "load_coming": loads[k + 1], "use_coming": is_known}
            outputs = instance.step(**inputs, new_reading=is_new)
            if is_new:
                readback = theta if lateness else None
                controller.learn(cost, readback, margins=margins, conditions=[load], age=lateness * DT)
            assert_allclose(
                outputs[:2], controller.advance([loads[k + 1]] if is_known else None), atol=1e-9, rtol=0
            )
    assert_allclose(outputs[2:4], [1.5, 4 + 0.5 / 4.5], atol=0.05)
    assert_allclose(outputs[4:], np.ravel(controller["schedule"]), atol=1e-9)


def test_fmpy_simulates_it(path):
    result = fmpy.simulate_fmu(path, stop_time=1, output_interval=5 * DT, start_values={"J": 2.0})
    controller = copy.copy(unused())
    expected = [controller.theta, *(controller.step(2.0) for _ in range(100))]
    assert_allclose(result["theta_J"], np.array(expected)[::5, 1], atol=1e-12)


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
@pytest.mark.filterwarnings("ignore:Implicitly cleaning up:ResourceWarning")  # FMPy leaves its build folder
def test_fmpy_builds_it_from_source(folder):
    shutil.rmtree(folder / "binaries")
    pytest.importorskip("fmpy.build").build_platform_binary(folder, configuration="Debug")
    assert_matches_controller(folder, 50)


@pytest.mark.parametrize("has_headers", [True, False])
def test_its_source_is_strict_c_with_the_signatures_of_the_standard_and_its_own_prefix(folder, has_headers):
    headers = ["-I", Path(fmpy.__file__).parent / "c-code"] if has_headers else []
    strict = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-c"]
    subprocess.run([*strict, *headers, *folder.glob("sources/*.c")], check=True, cwd=folder)
    if has_headers and (folder / "fmi2.o").exists():
        return  # FMPy's header for FMI 2 takes any prefix away
    names = subprocess.check_output(["nm", "-g", "--defined-only", *folder.glob("*.o")], text=True)
    names = re.findall(r" [A-Z] (\w+)$", names, re.MULTILINE)
    assert any(re.fullmatch("seeker2nd_seeker_fmi[23]DoStep", name) for name in names)
    assert [name for name in names if "seeker2nd_seeker_" not in name] == []  # so any two FMUs can be linked


def test_whatever_has_a_start_value_can_be_set(path):
    variables = fmpy.read_model_description(path).modelVariables
    fmpy.simulate_fmu(
        path,
        stop_time=DT,
        apply_default_start_values=True,
        start_values={variable.name: variable.start for variable in variables if variable.start is not None},
    )


@pytest.mark.skipif(not shutil.which(MINGW) or os.name == "nt", reason="needs MinGW as a cross compiler")
def test_mingw_adds_a_binary_for_windows_and_arm_has_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(fmu_binaries, "MINGW", MINGW)
    monkeypatch.setattr(fmu_binaries, "_this_platform", lambda: fmu_binaries.Platform("aarch64", "linux"))
    folder = Path(fmpy.extract(export_fmu(paper_gradient(), DT, tmp_path / "a.fmu", 2), tmp_path / "a"))
    found = {file.relative_to(folder / "binaries").as_posix() for file in folder.glob("binaries/*/*")}
    assert found == {"aarch64-linux/a.so", "linux64/a.so", "win64/a.dll"}
    table = subprocess.check_output(
        [MINGW.replace("gcc", "objdump"), "-p", folder / "binaries/win64/a.dll"], text=True
    )
    assert re.search(r"\] fmi2DoStep$", table, re.MULTILINE)
    assert set(re.findall(r"DLL Name: (\S+)", table.replace("KERNEL", "kernel"))) <= {
        "kernel32.dll",
        "msvcrt.dll",
    }


@pytest.mark.skipif(not shutil.which(MINGW) or os.name == "nt", reason="needs MinGW as a cross compiler")
@pytest.mark.parametrize("path", [3], indirect=True)
def test_the_command_of_the_manual_adds_a_binary_for_windows(path, tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "export.md").read_text(encoding="utf-8")
    (commands,) = re.findall(r"```sh\n(python -m zipfile.*?)```", manual, re.DOTALL)
    shutil.copy(path, tmp_path / "seeker.fmu")
    subprocess.run(
        ["sh", "-ec", commands.replace("python", shlex.quote(sys.executable))], cwd=tmp_path, check=True
    )
    assert "win64" in fmpy.supported_platforms(tmp_path / "seeker.fmu")


def test_any_communication_step_gives_one_step_for_each_dt(folder):
    controller, taken = copy.copy(unused()), 0
    with running(folder) as instance:
        for tenths in (30, 4, 3, 3, 25, 0, 5, *[1] * 100):
            outputs = instance.step(tenths * DT / 10, J=1.0)
            taken += tenths
            while controller.steps < taken // 10:
                controller.step(1.0)
            assert_allclose(outputs[:2], controller.theta, atol=1e-12)
        with pytest.raises(Exception, match="DoStep failed"):
            instance.step(-DT)


def test_a_saved_state_resumes_in_another_instance_and_reset_starts_again(folder):
    with running(folder) as one, running(folder) as other:
        first = [one.step(J=cost) for cost in np.linspace(1, 2, 30)]
        saved = getattr(one.fmu, f"get{one.state}")()
        data = getattr(one.fmu, f"serialize{one.state}")(saved)
        getattr(one.fmu, f"free{one.state}")(saved)
        deserialise = getattr(
            other.fmu, "deSerializeFMUstate" if other.real == "Real" else "deserializeFMUState"
        )
        getattr(other.fmu, f"set{one.state}")(deserialise(data))
        assert_array_equal(other.step(J=2.0), one.step(J=2.0))
        with pytest.raises(Exception, match="failed"):
            deserialise(b"x" + data[1:])
        one.fmu.reset()
        one.start()
        assert_array_equal(one.step(J=1.0), first[0])


def test_without_a_compiler_it_holds_the_sources_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "")
    with pytest.warns(UserWarning, match="no binary, because there is no C compiler"):
        path = export_fmu(paper_gradient(), DT, tmp_path / "seeker.fmu")
    assert validation.validate_fmu(str(path)) == []
    with zipfile.ZipFile(path) as archive:
        assert {name.partition("/")[0] for name in archive.namelist()} == {
            "modelDescription.xml",
            "sources",
            "documentation",
        }


def test_bad_requests_write_nothing(tmp_path):
    with pytest.raises(ValueError, match="version=1 .* use 2 or 3"):
        export_fmu(paper_gradient(), DT, tmp_path / "a.fmu", 1)
    with pytest.raises(ValueError, match="character that an FMU cannot hold"):
        export_fmu(paper_gradient(theta0={"a\0": 1, "b": 2}), DT, tmp_path / "a.fmu")
    assert not list(tmp_path.iterdir())
