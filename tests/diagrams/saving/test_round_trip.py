"""A saved diagram comes back with the same numbers, and so does a pickled one."""

import difflib
import functools
import json
import pickle
import runpy
import shutil
from pathlib import Path

import bdsim
import cloudpickle
import control
import numpy as np
import pytest
from scipy.optimize import Bounds
from spatialmath import SE3

from bdseek import blocks, diagrams
from bdseek.diagrams.saving import library
from bdseek.diagrams.wiring import bdsim_adapter as adapter
from support import paper_cost, paper_map, paper_newton

TESTS = Path(__file__).parents[2]
EVERY_BLOCK = runpy.run_path(str(TESTS / "blocks" / "test_every_block.py"))
SPECIMENS = runpy.run_path(str(TESTS / "diagrams" / "drawing" / "specimens.py"))


@pytest.fixture
def reloaded(tmp_path):
    def there_and_back(diagram, **using):
        diagrams.save(diagram, tmp_path / "a.json", using)
        loaded = diagrams.load(tmp_path / "a.json", using)
        diagrams.save(loaded, tmp_path / "b.json", using)
        assert (tmp_path / "b.json").read_bytes() == (tmp_path / "a.json").read_bytes()
        return loaded

    return there_and_back


def assert_same_run(first, second, duration=0.05):
    a, b = (diagrams.simulate(d, duration, dt=duration / 5) for d in (first, second))
    assert (a.keys(), a.parameter_names) == (b.keys(), b.parameter_names)
    for name in a:
        np.testing.assert_array_equal(b[name], a[name], err_msg=name, strict=True)


def assert_checkpoint_fits(first, second, dt, path, margins=None):
    old, new = diagrams.Controller(first, dt), diagrams.Controller(second, dt)
    for cost in (1.0, 1.2, 1.1):
        old.step(cost, margins)
    old.save(path)
    new.restore(path)
    np.testing.assert_array_equal(new.step(0.9, margins), old.step(0.9, margins))


def own_parts(block):
    """The functions and files that a sample is built with."""
    given = next(library.possible_arguments(block))
    return {name: value for name, value in given.items() if callable(value) or name == "path"}


@pytest.mark.parametrize("name", EVERY_BLOCK["SAMPLES"])
def test_every_block_of_ours(name, reloaded):
    bench = diagrams.Diagram()
    block = bench.add("block", EVERY_BLOCK["SAMPLES"][name]())
    for port, source in enumerate(EVERY_BLOCK["stimuli"](block)):
        bench.add(f"input{port}", source)
        bench.connect(f"input{port}", f"block.{port}")
    assert_same_run(bench, reloaded(bench, Stimulus=EVERY_BLOCK["Stimulus"], **own_parts(block)))


@pytest.mark.parametrize("name", SPECIMENS["SCHEMES"])
def test_every_scheme(name, reloaded, tmp_path):
    for options in SPECIMENS["scheme_variants"](name):
        scheme = SPECIMENS["scheme"](name, **options)
        loaded = reloaded(scheme, **own_parts(scheme["plant"]))
        assert '"attributes"' not in (tmp_path / "a.json").read_text("utf-8")
        assert (loaded.signals, loaded.declared_delay) == (scheme.signals, scheme.declared_delay)
        assert_same_run(scheme, loaded)


def twice(u):
    return 2 * u


def bdsims_blocks(d, clock):
    """Return a block of each kind, with arguments that are not the defaults."""
    matrices = {"A": -np.eye(2) / 2, "B": np.ones((2, 1)), "C": np.array([[1.0, 3]]), "x0": [1, 2]}
    lag = d.INTEGRATOR(x0=0.5, gain=3, min=-1, max=0.6)
    d.STATE([lag]), d.STATE_S(clock), d.TIME(), d.CONSTANT([1, 2]), d.STEP(0.02, off=[1, 2], on=[3, 4])
    d.RAMP(0.01, 1, 2), d.PIECEWISE((0, 1), (0.02, 5)), d.WAVEFORM("triangle", 9, min=0.1, max=0.7, duty=0.3)
    d.INTERPOLATE(x=[0, 0.5, 1], y=[3, 1, 2], time=True, kind="quadratic")
    return [
        lag,
        *(d.GAIN(0.1), d.POW(3), d.SQRT(), d.SIGN(), d.ABS(), d.CLIP(max=1.1), d.DEADBAND((-1, 1.1))),
        *(d.SUM("+-+"), d.PROD("*/"), d.SWITCH(0.5), d.MUX(2), d.FUNCTION(twice, onames=["double"])),
        *(d.LTI_SS(**matrices), d.LTI_SISO([1, 2], [3, 4, 5], form="ocf"), d.DERIV2(5, zeta=0.7, gain=2)),
        *(d.DERIV(3, y0=1, gain=2), d.PID(1, 2, 3, 4, I_limit=0.01), d.PID(2, 3, structure="series")),
        *(
            d.PID(2, 0, 1, terms="PID", structure="ideal"),
            d.PID_S(clock, 2, 3, 0.1, I_band=9),
            d.PID_S(clock, 2),
        ),
        *(d.ZOH(clock, x0=2), d.INTEGRATOR_S(clock, gain=2, max=0.02), d.DERIV_S(clock, gain=7)),
        *(d.LTI_SS_S(clock, **matrices), d.LTI_SISO_S(clock, [1], [1, 0.5]), d.HYSTERESIS_S(clock, 1.1, 0)),
        *(d.ANOISE_S(clock, 0.1, seed=1), d.MNOISE_S(d.clock(200, "Hz", offset=0.001), 0.1, seed=2)),
        *(d.SCOPE(2, labels=["a", "b"]), d.SCOPEXY(style="r", scale=2), d.NULL(2), d.WATCH()),
        d.PRINT("{:.1f}"),
    ]


@pytest.mark.filterwarnings("ignore:block .* cannot be traced")
def test_bdsims_blocks_in_bdsims_own_compiled_diagram(reloaded, tmp_path):
    d = bdsim.BDSim(sysargs=False, banner=False, graphics=False, quiet=True).blockdiagram()
    signal, matrix = (
        d.WAVEFORM("sine", 7, offset=1.2, amplitude=0.5),
        d.CONSTANT(np.array([[2, 1], [0, 3.0]])),
    )
    for block in bdsims_blocks(d, d.clock(0.01, name="fast")):
        for port in range(block.nin):
            d.connect(signal * (port + 1.0), block[port])
    row = d.FLATTEN("F")
    d.connect(
        matrix, row, d.INVERSE(), d.DET(), d.NORM(1), d.TRANSPOSE(), d.GAIN(np.ones((2, 2)), premul=True)
    )
    d.connect(matrix, d.SLICE2([0], (0, 2, 1)))
    d.connect(row, d.INDEX([0, 2]), d.SLICE1((0, 4, 2)), d.DEMUX(4))
    d["gain.0"].set_param("K", 0.3)
    d.compile()
    loaded = reloaded(d, twice=twice)
    assert sorted(type(b).__name__ for b in adapter.walk(loaded)) == sorted(
        type(b).__name__ for b in adapter.walk(d)
    )
    assert "fast" in json.loads((tmp_path / "a.json").read_text("utf-8"))["clocks"]
    assert_same_run(d, pickle.loads(cloudpickle.dumps(loaded)))  # PID_S holds a closure


def test_an_event_fires_and_a_stop_ends_the_run(reloaded):
    calls = []
    using = {"note": lambda *arguments: calls.append(arguments), "is_late": lambda u: u > 0.5}
    d = diagrams.Diagram()
    d.connect(d.RAMP(0, off=-0.25), d.EVENT("^", using["note"]), d.STOP(using["is_late"]))
    assert diagrams.simulate(reloaded(d, **using), 1, stop=True).t[-1] == pytest.approx(0.75)
    assert len(calls) == 1


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_an_fmu_is_run_only_if_the_user_hands_it_over(tmp_path):
    fmu = diagrams.export_fmu(paper_newton(), 0.01, tmp_path / "inner.fmu")
    d = diagrams.Diagram()
    d.TIME(name="time"), d.add("fmu", blocks.FMU(fmu, 0.01, inputs="J"))
    d.chain("time", "fmu")
    diagrams.save(d, path := tmp_path / "a.json")
    assert_same_run(d, diagrams.load(path, using={"inner.fmu": str(fmu)}))
    with pytest.raises(ValueError, match="needs your own 'inner.fmu'"):
        diagrams.load(path)
    path.write_text(path.read_text().replace('{"using": "inner.fmu"}', json.dumps(str(fmu))))
    with pytest.raises(ValueError, match="cannot choose code to run"):
        diagrams.load(path)


def test_a_large_table_comes_back_as_an_array_to_the_last_digit(reloaded):
    values = np.random.default_rng(0).normal(size=(40, 50))
    d = diagrams.Diagram()
    d.add("table", blocks.LookupTable([np.arange(40), np.linspace(0, 1, 50)], values))
    loaded = reloaded(d)["table"]
    np.testing.assert_array_equal(loaded.coefficients, d["table"].coefficients)
    assert isinstance(next(library.possible_arguments(loaded))["values"], np.ndarray)


def test_a_system_of_python_control_saves_and_pickles(reloaded):
    sensor = control.ss([[-500, 0], [400, -400]], [[500], [0]], [[0, 1]], 0)  # it holds lambdas
    loop = diagrams.insert(named_seeker(), "plant", sensor)
    assert_same_run(loop, reloaded(loop))
    assert_same_run(loop, pickle.loads(pickle.dumps(loop)))


def test_poses(reloaded):
    d = diagrams.Diagram()
    d.POSE_PREMUL(SE3.Rx(0.3), name="turn"), d.POSEINTEGRATOR(SE3(1, 2, 3), name="moving")
    loaded = reloaded(d)
    assert loaded["turn"].pose == SE3.Rx(0.3)
    np.testing.assert_array_equal(loaded["moving"].x0, [1, 2, 3, 0, 0, 0])


def test_subsystems_keep_their_ports_labels_and_edits(reloaded):
    nested = diagrams.swap(SPECIMENS["nested"](), "control/pid/P", bdsim.blocks.Pow(2))
    assert_same_run(nested, reloaded(nested), 1.5)
    loop = diagrams.Diagram()
    loop.add("plant", diagrams.series(blocks.LinearSystem(control.tf([50], [1, 50]), n=2), paper_map()))
    loop.add("seeker", paper_newton(theta0={"fan": 2.5, "flow": 3}, delay=0.01))
    loop.chain("plant", "seeker", "plant")
    assert_same_run(loop, reloaded(loop))


def test_names_stay_as_typed(reloaded):
    d = diagrams.Diagram("Kühler №1")
    names = ["gain.0", "a -> b", 'say "hi"', "积分器", "type", "using", "x/y", r"$\alpha$"]
    d.CONSTANT([1, 2], name="two"), d.DEMUX(2, name="gain"), d.GAIN(3, name=r"$K_{p}$")
    d.chain("two", "gain")
    for name in names:
        d.add(name, blocks.Integrator(1.0))
    d.connect(d["gain"][0], d["gain.0"], d["$K_{p}$"])
    d.chain(*names)
    d.label("<流量>", "a -> b.derivative")
    loaded = reloaded(d)
    assert (loaded.name, list(loaded.blocknames)) == (d.name, list(d.blocknames))
    assert_same_run(d, loaded)


class Mixer(blocks.Static):
    def __init__(self, weights, *offsets, table=None, **options):
        self._weights = weights / weights.sum()  # a list would fail here
        self._drawn = np.random.default_rng().normal()
        self.offsets, self.table = offsets, table
        super().__init__(**options)

    def compute(self, t, u):
        return self._weights @ u + self._drawn + sum(self.offsets) + self.table[1, "a"]


class Squared(bdsim.blocks.Gain):
    def output(self, t, u, x):
        return [self.K * u[0] ** 2]


def test_the_users_classes_get_their_very_arguments_and_later_changes_are_kept(reloaded):
    d = diagrams.Diagram()
    d.add("state", blocks.Integrator([1.0, 2.0])).x0 = [3.0, 4.0]
    d.add("mixer", Mixer(np.array([1, 3]), 0.5, 0.25, table={(1, "a"): 2.0, "limit": np.inf}))
    d.add("square", Squared(3.0)).is_plant = True
    d.chain("state", "state", "mixer", "square")
    loaded = reloaded(d, Mixer=Mixer, Squared=Squared)
    assert loaded["square"].is_plant
    assert_same_run(d, loaded)


shifted = lambda theta: paper_cost(theta - 1)  # noqa: E731


def test_functions_go_by_their_own_name_or_their_variables_or_their_blocks(tmp_path):
    def scaled(k):
        def cost(theta):
            return k * theta[0]

        return cost

    plants = {
        "a": paper_cost,
        "b": shifted,
        "c": functools.partial(paper_cost),
        "d": scaled(1),
        "e": scaled(2),
    }
    d = diagrams.Diagram()
    for name, plant in (plants | {"f": paper_cost}).items():
        d.add(name, plant)
    diagrams.save(d, tmp_path / "a.json")
    using = dict(zip(["paper_cost", "shifted", "c", "cost", "e.cost"], plants.values(), strict=True))
    loaded = diagrams.load(tmp_path / "a.json", using=using)
    assert [block.f for block in loaded.blocklist] == [*plants.values(), paper_cost]
    with pytest.raises(ValueError, match="needs your own 'shifted' for block 'b', 'c' for block 'c'"):
        diagrams.load(tmp_path / "a.json", using={"paper_cost": paper_cost})


def named_seeker():
    start, box = {"fan": 2.5, "flow": 3}, Bounds([0, 1], [5, 6])
    return diagrams.newton(paper_map(), theta0=start, bounds=box, alpha=0.1, mu=0.2, gamma0=0.1)


def edited_seeker():
    seeker = named_seeker()
    # The cutoff that it has already, which must not follow the frequencies now.
    pinned = diagrams.tune(seeker, "washout", cutoff=seeker["washout"].cutoff)
    return diagrams.insert(diagrams.swap(pinned, "plant", paper_cost), "washout", blocks.Saturation((-1, 1)))


@pytest.mark.parametrize("dt", [0.001, 1.0])
@pytest.mark.parametrize(
    "build",
    [
        edited_seeker,
        lambda: diagrams.full_newton(None, theta0=[0, 0], max_rate=0.01, rate=0.001, bounds=(-1, [1, 2])),
        lambda: diagrams.classic(
            None, theta0=[0, 0], gain=0.01, amplitude=blocks.DecayingAmplitude(0.3, 0.01, 5.0)
        ),
    ],
)
def test_checkpoints_fit_also_where_the_controller_refits_the_frequencies(build, dt, reloaded, tmp_path):
    seeker = build()
    assert_checkpoint_fits(seeker, reloaded(seeker, paper_cost=paper_cost), dt, tmp_path / "c.json")
    assert_checkpoint_fits(seeker, pickle.loads(pickle.dumps(seeker)), dt, tmp_path / "c.json")


def test_an_edit_by_hand_outlasts_the_refit(tmp_path):
    diagrams.save(named_seeker(), tmp_path / "a.json")
    content = json.loads((tmp_path / "a.json").read_text("utf-8"))
    content["blocks"]["riccati"]["arguments"]["omega_r"] = 0.0123
    (tmp_path / "a.json").write_text(json.dumps(content))
    loaded = pickle.loads(pickle.dumps(diagrams.load(tmp_path / "a.json")))
    assert_checkpoint_fits(
        diagrams.tune(named_seeker(), "riccati", omega_r=0.0123), loaded, 1.0, tmp_path / "c"
    )


def test_an_editor_may_sort_the_keys(tmp_path):
    start, bounds = {"valve": 0.5, "flow": 30}, {"valve": (0, 1)}
    seeker = diagrams.classic(None, theta0=start, bounds=bounds, amplitude=[0.1, 2], gain=0.01)
    diagrams.save(seeker, path := tmp_path / "a.json")
    path.write_text(json.dumps(json.loads(path.read_text("utf-8")), sort_keys=True))
    assert_checkpoint_fits(seeker, diagrams.load(path), 1.0, tmp_path / "c.json")


def test_an_adaptive_seeker_with_margins_keeps_its_checkpoints(reloaded, tmp_path):
    settings = {"theta0": {"fan": 2, "flow": 3}, "max_rate": 1, "delay": 0.3, "bounds": {"fan": (0, 3)}}
    seeker = diagrams.adaptive_newton(None, dt=0.1, margins=1, **settings)
    assert_checkpoint_fits(seeker, reloaded(seeker), 0.1, tmp_path / "c.json", margins=[1.0])


def test_one_changed_setting_changes_one_line(tmp_path):
    texts = []
    for diagram in (paper_newton(), diagrams.tune(paper_newton(), "riccati", omega_r=0.05)):
        diagrams.save(diagram, tmp_path / "a.json")
        texts.append((tmp_path / "a.json").read_text("utf-8").splitlines())
    changes = [line.split() for line in difflib.ndiff(*texts) if line[0] in "+-"]
    assert [(sign, key, value.rstrip(",")) for sign, key, value in changes] == [
        ("-", '"omega_r":', "0.1"),
        ("+", '"omega_r":', "0.05"),
    ]


def test_what_cannot_be_saved_is_refused_and_the_old_file_stays(tmp_path):
    (tmp_path / "a.json").write_text("old")
    with pytest.raises(ValueError, match="'controller'.*save the diagram that this one was made from"):
        diagrams.save(diagrams.sampled(paper_newton(), 0.01), tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text() == "old"


def test_a_long_compiled_chain_pickles():
    d = diagrams.Diagram()
    names = [d.add(f"b{i}", blocks.Integrator(1.0)).name for i in range(400)]
    d.chain(*names, "b0")
    d.compile()
    twin = pickle.loads(pickle.dumps(d))
    assert twin.compiled
    assert (twin.nstates, twin["b7"].sources) == (400, [twin["b6"]])
