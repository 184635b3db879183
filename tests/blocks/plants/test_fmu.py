"""`FMU` around a plant that is built here, from tank.c."""

import re
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.blocks import testing
from bdseek.blocks.plants.fmu import FMU
from bdseek.diagrams.analysis.linear.linearization import linearize

fmpy = pytest.importorskip("fmpy")
pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("error"),
]


def description(version, inputs):
    variables = [
        *(("Real", name, "input", "continuous", 'start="0"') for name in inputs),
        ("Real", "tau", "parameter", "fixed", 'start="0.02"'),
        ("Real", "J", "output", "continuous", ""),
        ("Integer", "solver.steps", "output", "discrete", ""),
    ]
    lines = []
    for reference, (kind, name, causality, variability, start) in enumerate(variables):
        common = (
            f'name="{name}" valueReference="{reference}" causality="{causality}" variability="{variability}"'
        )
        new = f"<{'Float64' if kind == 'Real' else 'Int32'} {common} {start}/>"
        lines.append(new if version == 3 else f"<ScalarVariable {common}><{kind} {start}/></ScalarVariable>")
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" guid="1" instantiationToken="1">'
        f'<CoSimulation modelIdentifier="tank"/><ModelVariables>{"".join(lines)}</ModelVariables>'
        "<ModelStructure/></fmiModelDescription>"
    )


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("tank") / "tank.so"
    # FMPy wants every function of the standard to exist.
    headers = "".join(
        file.read_text() for file in Path(fmpy.__file__).parent.glob("c-code/fmi[23]FunctionTypes.h")
    )
    names = set(re.findall(r"\b(fmi\w+)TYPE\b", headers))
    rest = path.with_name("rest.c")
    rest.write_text("".join(f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in names))
    subprocess.run(
        ["cc", "-shared", "-fPIC", Path(__file__).with_name("tank.c"), rest, "-lm", "-o", path], check=True
    )
    return path


@pytest.fixture(params=[2, 3])
def build(request, library, tmp_path, monkeypatch):
    """Makes the FMU. Afterwards nothing may be left in the folder for temporary files."""
    version, scratch = request.param, tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def write(inputs=("u1", "u2"), platform=None):
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(tmp_path / "tank.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version, inputs))
            archive.writestr("resources/table.txt", "kept for as long as it runs")
            archive.write(library, f"binaries/{platform}/tank{fmpy.sharedLibraryExtension}")
        return tmp_path / "tank.fmu"

    yield write
    assert not list(scratch.glob("bdseek-fmu-*"))


def driven(plant, height=3.0):
    diagram = diagrams.Diagram()
    diagram.STEP(0.27, on=height, name="first")
    diagram.CONSTANT(0.0, name="second")
    diagram.add("tank", plant)
    diagram.ZOH(diagram.clock(0.03), name="other")
    diagram.connect("first", "tank.u1", "other")
    diagram.connect("second", "tank.u2")
    return diagram


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_a_step_response_twice_in_a_row(build, engine):
    diagram = driven(FMU(build(), 0.05, start={"tau": 0.2}))
    for _ in range(2):
        result = diagrams.simulate(diagram, 1, dt=0.025, engine=engine)
        t = result.t[1::2] - 0.025  # the last tick. The step acts over the whole period in which it falls
        assert_allclose(result["tank"][1::2], 6 - 3 * np.exp(-np.maximum(t - 0.25, 0) / 0.2), rtol=1e-13)
        assert_array_equal(result["tank.solver_steps"][1::2], np.arange(20))


def seeker(plant, theta0=(0.5, -0.5), gain=1.0):
    return diagrams.classic(plant, theta0=theta0, amplitude=0.1, gain=gain, omega=[10, 14])


def test_it_is_the_plant_of_a_scheme_with_its_inputs_matched_by_name(build):
    loop = seeker(FMU(build(), 0.04), {"u2": -0.5, "u1": 0.5})
    result = diagrams.simulate(loop, 10, signals=["J", "theta_hat"])
    assert result["J"][0] == 0.75
    assert_allclose(result.averaged("theta_hat")[-1], [-1, 1], atol=0.02)


def test_numbered_variables_share_a_port_and_any_can_be_gathered(build):
    assert FMU(build(["u[1]", "u[2]"]), 0.1).inputs == {"u": (2,)}
    plant = FMU(build(), 0.1, inputs={"both": ["u2", "u1"]}, outputs=["tau", "J"])
    assert_allclose(testing.drive(plant, [0, 5], [-1.0, 4.0]), [[0.02, 0.02], [3, 9]])
    plant.done()


def test_a_sweep(build):
    path = build()
    table = diagrams.sweep(
        lambda tau: driven(FMU(path, 0.05, start={"tau": tau})),
        {"tau": [0.1, 0.4]},
        0.51,
        measure={"last": lambda result: result["tank"][-1]},
    )
    assert_allclose(table["last"], 6 - 3 * np.exp(-0.25 / np.array([0.1, 0.4])))


def test_a_failed_step_names_its_cause(build):
    with pytest.raises(diagrams.SimulationError, match=r"'tank'.*step from t = 0.25 s.*the tank has burst"):
        diagrams.simulate(driven(FMU(build(), 0.05), height=200.0), 1)


def test_it_is_not_linearized(build):
    with pytest.raises(ValueError, match="'tank' has no slopes: its state is inside the FMU"):
        linearize(driven(FMU(build(), 0.05)), "first", "tank")


def test_what_cannot_run_says_why(build, tmp_path):
    with pytest.raises(ValueError, match="no input 'u3'; choose from: u1, u2$"):
        FMU(build(), 0.1, inputs=["u1", "u3"])
    with pytest.raises(ValueError, match="no start value 'J'; choose from: u1, u2, tau$"):
        FMU(build(), 0.1, start={"J": 1})
    with pytest.raises(ValueError, match="no binary for this platform.*it has vax"):
        FMU(build(platform="vax"), 0.1)
    (tmp_path / "text.fmu").write_text("hello")
    with pytest.raises(ValueError, match="is not an FMU"):
        FMU(tmp_path / "text.fmu", 0.1)
