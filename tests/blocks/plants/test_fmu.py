"""`FMU` around a plant that is built here, from tank.c."""

import re
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.blocks.plants.fmu import FMU
from bdseek.diagrams.analysis.linear.linearization import linearize

fmpy = pytest.importorskip("fmpy")
pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("error"),
]


def description(version, inputs, abilities, experiment):
    variables = [
        *(("Real", name, "input", "continuous", 'start="0"') for name in inputs),
        ("Real", "tau", "parameter", "fixed", 'start="0.02"'),
        ("Real", "J", "output", "continuous", ""),
        ("Integer", "solver.steps", "output", "discrete", ""),
        ("Real", "clock", "local", "continuous", ""),
        ("Real", "stop", "local", "continuous", ""),
        ("Real", "last", "parameter", "fixed", 'start="1e99"'),
    ]
    lines = []
    for reference, (kind, name, causality, variability, start) in enumerate(variables):
        common = (
            f'name="{name}" valueReference="{reference}" causality="{causality}" variability="{variability}"'
        )
        new = f"<{'Float64' if kind == 'Real' else 'Int32'} {common} {start}/>"
        lines.append(new if version == 3 else f"<ScalarVariable {common}><{kind} {start}/></ScalarVariable>")
    if version == 3:
        lines += [
            '<UInt64 name="n" valueReference="8" causality="structuralParameter" variability="fixed" start="2"/>',
            '<Float64 name="w" valueReference="9"><Dimension valueReference="8"/></Float64>',
        ]
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" guid="1" instantiationToken="1">'
        f'<CoSimulation modelIdentifier="tank" {abilities}/>{experiment}'
        f"<ModelVariables>{''.join(lines)}</ModelVariables>"
        "<ModelStructure/></fmiModelDescription>"
    )


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("tank") / "tank.so"
    # FMPy wants every function of the standard to exist.
    headers = "".join(
        file.read_text() for file in Path(fmpy.__file__).parent.glob("c-code/fmi[23]FunctionTypes.h")
    )
    source, rest = Path(__file__).with_name("tank.c"), path.with_name("rest.c")
    written = re.findall(r"\b(fmi\w+)\(", subprocess.check_output(["cc", "-E", source], text=True))
    names = set(re.findall(r"\b(fmi\w+)TYPE\b", headers)) - set(written)
    rest.write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in names))
    subprocess.run(["cc", "-shared", "-fPIC", source, rest, "-lm", "-o", path], check=True)
    return path


@pytest.fixture(params=[2, 3])
def build(request, library, tmp_path, monkeypatch):
    """Makes the FMU. Afterwards nothing may be left in the folder for temporary files."""
    version, scratch = request.param, tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def write(inputs=("u1", "u2"), platform=None, abilities="", experiment=""):
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(tmp_path / "tank.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version, inputs, abilities, experiment))
            archive.writestr("resources/table.txt", "kept for as long as it runs")
            archive.write(library, f"binaries/{platform}/tank{fmpy.sharedLibraryExtension}")
        return tmp_path / "tank.fmu"

    write.version = version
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
        t = result.t[1::2] - 0.025  # the last tick. The step acts from the first tick after it
        assert_allclose(result["tank"][1::2], 6 - 3 * np.exp(-np.maximum(t - 0.3, 0) / 0.2), rtol=1e-13)
        assert_array_equal(result["tank.solver_steps"][1::2], np.arange(20))


def fed(plant, times, values):
    diagram = diagrams.Diagram()
    diagram.add("u", blocks.Recorded(times, values, method="hold"))
    diagram.add("tank", plant)
    diagram.connect("u", "tank")
    return diagram


JULY = 16_934_400


@pytest.mark.parametrize("engine", ["compiled", "bdsim", "bdsim's own runner"])
def test_it_matches_the_master_of_fmpy_step_for_step(build, engine):
    path = build(experiment=f'<DefaultExperiment startTime="{JULY}" stopTime="{JULY + 1}"/>')
    times, values, names = np.arange(5.0), [8.0, 0, -1, 2, 5], ["J", "clock", "stop"]
    plant = FMU(path, 1, inputs="u1", outputs={"y": names}, start={"tau": 2})
    if engine == "bdsim's own runner":
        simulator = bdsim.BDSim(banner=False, sysargs=False, graphics=False, progress=False, quiet=True)
        diagram = simulator.blockdiagram()
        diagram.add_block(source := blocks.Recorded(times, values, method="hold"))
        diagram.add_block(plant)
        diagram.connect(source, plant)
        diagram.compile(verbose=False)
        run = simulator.run(diagram, 4.5, watch=[plant])
        assert_array_equal(
            diagrams.simulate(diagram, 4.5, dt=0.5, engine="bdsim")[plant.name][1::2], run.y[1:]
        )
        plant.done()
        ours = run.y[1:]  # it records each row just before a tick
    else:
        ours = diagrams.simulate(fed(plant, times, values), 4.5, dt=0.5, engine=engine)["tank"][1::2]
    edges = JULY + np.repeat([*times, 9], 2)[1:-1]
    table = np.array(list(zip(edges, np.repeat(values, 2), strict=True)), [("time", float), ("u1", float)])
    theirs = fmpy.simulate_fmu(
        path,
        False,
        stop_time=JULY + 4.5,
        output_interval=1,
        input=table,
        start_values={"tau": 2},
        output=names,
    )
    assert theirs[0].tolist() == (JULY, 51, JULY, JULY + 4.5)
    assert_array_equal(ours, [row[1:] for row in theirs.tolist()])


def test_it_starts_settled_through_a_chain_and_within_a_loop(build):
    def tank():
        return FMU(build(), 0.1, inputs="u1", outputs="J", start={"u2": -1, "u1": 0.5})

    chain = fed(tank(), [0], [3.0])
    chain.add("second", tank())
    chain.add("sensor", blocks.LowPass(1.0))
    chain.connect("tank", "second")
    chain.connect("second", "sensor")
    assert_allclose(diagrams.simulate(chain, 0.3, engine="bdsim")["sensor"], 9)
    loop = diagrams.Diagram()
    loop.add("tank", tank())
    loop.connect("tank", loop.GAIN(2, name="gain"))
    loop.connect("gain", "tank")
    assert_allclose(diagrams.simulate(loop, 0.15, engine="bdsim")["tank"], 0.25, rtol=1e-5)  # J = (2 J − 1)²


def test_it_need_not_be_able_to_start_without_its_wired_input(build):
    plant = FMU(build(), 0.1, inputs="u1", outputs="J", start={"u1": 200})
    assert_allclose(diagrams.simulate(fed(plant, [0], [2.0]), 0.3, engine="bdsim")["tank"], 3)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_an_fmu_that_ends_its_run_ends_ours(build, engine):
    plant = FMU(build(), 1, inputs="u1", outputs="clock", start={"last": 103}, start_time=100)
    result = diagrams.simulate(fed(plant, [0], [0.0]), 6, dt=0.5, engine=engine)
    assert (result.t[-1], result["tank"][-1]) == (3, 103)
    assert re.search("'tank' ended the run at t = 3 s.*the tank is full", result.stop_reason)


@pytest.mark.parametrize("build", [3], indirect=True)
def test_structural_parameters_and_a_fixed_internal_step(build):
    path = build(abilities='fixedInternalStepSize="0.1"')
    plant = FMU(path, 0.3, inputs="u1", outputs="w", start={"n": 3})
    assert_array_equal(diagrams.simulate(fed(plant, [0], [2.0]), 0.9, engine="bdsim")["tank"][-1], [0, 2, 4])
    for period in (0.25, 0.05):
        with pytest.raises(
            ValueError, match="no whole multiple of the fixed internal step of tank.fmu, 0.1 s"
        ):
            FMU(path, period)


def seeker(plant, theta0=(0.5, -0.5), gain=1.0):
    return diagrams.classic(plant, theta0=theta0, amplitude=0.1, gain=gain, omega=[10, 14], delay=0.02)


def test_it_is_the_plant_of_a_scheme_with_its_inputs_matched_by_name(build):
    loop = seeker(FMU(build(), 0.02), {"u2": -0.5, "u1": 0.5})
    result = diagrams.simulate(loop, 10, signals=["J", "theta_hat"])
    assert result["J"][0] == 0.75
    assert_allclose(result.averaged("theta_hat")[-1], [-1, 1], atol=0.02)


def test_numbered_variables_share_a_port_and_any_can_be_gathered(build):
    assert FMU(build(["u[1]", "u[2]"]), 0.1).inputs == {"u": (2,)}
    plant = FMU(build(), 0.1, inputs={"both": ["u2", "u1"]}, outputs=["tau", "J"])
    result = diagrams.simulate(fed(plant, [0, 1], [[0, 0], [-1, 4]]), 5, dt=5, engine="bdsim")
    assert_allclose([result["tank"], result["tank.J"]], [[0.02, 0.02], [3, 9]])


def test_a_sweep(build):
    path = build()
    table = diagrams.sweep(
        lambda tau: driven(FMU(path, 0.05, start={"tau": tau})),
        {"tau": [0.1, 0.4]},
        0.51,
        measure={"last": lambda result: result["tank"][-1]},
    )
    assert_allclose(table["last"], 6 - 3 * np.exp(-0.2 / np.array([0.1, 0.4])))


def test_a_failed_step_names_its_cause(build):
    with pytest.raises(diagrams.SimulationError, match=r"'tank'.*step from t = 0.3 s.*the tank has burst"):
        diagrams.simulate(driven(FMU(build(), 0.05), height=200.0), 1)


def test_it_is_not_linearized(build):
    with pytest.raises(ValueError, match="'tank' has no slopes: its state is inside the FMU"):
        linearize(driven(FMU(build(), 0.05)), "first", "tank")


def test_what_cannot_run_says_why(build, tmp_path):
    with pytest.raises(ValueError, match="no input 'u3'; choose from: u1, u2$"):
        FMU(build(), 0.1, inputs=["u1", "u3"])
    with pytest.raises(ValueError, match="no start value 'J'; choose from: u1, u2, tau, last"):
        FMU(build(), 0.1, start={"J": 1})
    with pytest.raises(ValueError, match="no binary for this platform.*it has vax"):
        FMU(build(platform="vax"), 0.1)
    (tmp_path / "text.fmu").write_text("hello")
    with pytest.raises(ValueError, match="is not an FMU"):
        FMU(tmp_path / "text.fmu", 0.1)
