"""Data of real size stays data: the results are right, and the code does not grow with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from bdseek import blocks, diagrams
from bdseek.blocks.tracing import inspection
from bdseek.blocks.tracing.functions import Traced, code_size
from bdseek.blocks.tracing.symbols import Tape
from bdseek.diagrams.realtime.step.law import Law


def random(*shape):
    return np.random.default_rng(0).normal(size=shape)


def of_time(function, duration):
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.FUNCTION(function, name="y"))
    return diagrams.simulate(d, duration, dt=duration / 50, engine="compiled")


def test_the_integral_of_a_long_log_is_the_trapezoid_rule():
    times, values = np.cumsum(1 + np.abs(random(100_000))), 5 + random(100_000)
    d = diagrams.Diagram()
    log = d.INTERPOLATE(x=times - times[0], y=values, time=True)
    d.connect(log, d.INTEGRATOR(x0=0.0, name="total"))
    result = diagrams.simulate(d, times[3000] - times[0], engine="compiled")
    assert_allclose(result["total"][-1], np.trapezoid(values[:3001], times[:3001]), rtol=1e-8)


def test_a_linear_plant_of_500_states_follows_its_matrix_exponential():
    matrix, start = random(500, 500) / 25 - np.eye(500), random(500)

    class Plant(blocks.Dynamic):
        inputs = ()

        def derivative(self, t, x):
            return matrix @ x

    d = diagrams.Diagram()
    d.add("x", Plant(start))
    result = diagrams.simulate(d, 2, dt=1, engine="compiled", tolerance=1e-9)
    assert_allclose(result["x"][-1], expm(2 * matrix) @ start, atol=1e-7)


def network(width):
    first, second = random(width), random(width, width) / np.sqrt(width)
    return lambda u: np.sum(np.maximum(second.dot(np.tanh(first * u)), 0))


def lookup(rows):
    table = random(rows, 3)
    return lambda u: table[np.floor(u * (rows - 1)).astype(int), 1:]


def solver(size):
    matrix = random(size, size) / size + 2 * np.eye(size)
    return lambda u: np.linalg.solve(matrix + u * np.eye(size), np.ones(size))


@pytest.mark.parametrize(
    "function", [network(160), lookup(1000), solver(40)], ids=["network", "lookup", "solver"]
)
def test_a_function_of_large_arrays_gives_numpys_values(function):
    result = of_time(function, 1.0)
    assert_allclose(result["y"][1:-1], [function(t) for t in result.t[1:-1]], rtol=1e-10)


@pytest.mark.parametrize(("make", "size"), [(network, 100), (lookup, 1000), (solver, 20)])
def test_four_times_the_size_takes_no_more_statements(make, size):
    def statements(size):
        tape, block = Tape(), diagrams.Diagram().FUNCTION(make(size))
        output = inspection.trace(block, "output", tape, inspection.Point(0.0, list(tape.variables(1)), None))
        function = Traced(tape, output).structure.function
        return sum(
            f.n_instructions() for f in (function, *function.find_functions()) if "table" not in f.name()
        )

    assert statements(4 * size) <= statements(size) < 200


def test_a_newton_controllers_code_grows_no_faster_than_its_parameters_squared():
    def size(n):
        scheme = diagrams.full_newton(None, theta0=np.zeros(n), max_rate=1, rate=1e-3)
        return code_size(Law(scheme, 1e-3, None).traced().structure.function)

    assert size(24) < 3 * size(12)


def test_the_papers_example_stays_scalar():
    scheme = diagrams.newton(None, theta0=[0, 0], alpha=0.1, mu=0.2, gamma0=0.1, omega_r=1e-3)
    assert Law(scheme, 1e-3, None).traced().structure.function.is_a("SXFunction")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("premul", [False, True])
def test_a_gain_may_be_a_numpy_matrix(premul):
    gain = np.array([[1.0, 2.0], [3.0, 4.0]])
    d = diagrams.Diagram()
    d.connect(d.CONSTANT(np.array([1.0, -2.0])), d.INTEGRATOR(x0=np.zeros(2), name="x"))
    d.connect("x", d.GAIN(np.asmatrix(gain), premul=premul, name="y"))
    for engine in ("compiled", "bdsim"):
        result = diagrams.simulate(d, 1, engine=engine)
        assert_allclose(np.ravel(result["y"][-1]), (gain if premul else gain.T) @ [1, -2])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("function", "wanted"),
    [
        (lambda u: 1.0 * ((u > 0.5) * (u < 3) + (u > 1)), 1),
        (lambda u: np.sum((np.eye(2) * (u > 1) * u) * np.asmatrix([[1.0, 2], [3, 4]])), 20),
    ],
    ids=["truth values", "matrix"],
)
def test_what_is_refused_runs_in_python_with_a_warning(function, wanted):
    d = diagrams.Diagram()
    d.connect(d.CONSTANT(1.0), d.INTEGRATOR(x0=0.0, name="u"))
    d.connect("u", d.FUNCTION(function, name="y"))
    with pytest.warns(UserWarning, match="block 'y' cannot be traced"):
        assert_allclose(diagrams.simulate(d, 2)["y"][-1], wanted)


def test_too_many_states_are_refused_by_the_name_of_their_block():
    d = diagrams.Diagram()
    d.connect(d.CONSTANT(np.ones(100_001)), d.INTEGRATOR(x0=np.zeros(100_001), name="field"))
    with pytest.raises(ValueError, match="100,001 of them in block 'field', and the limit is 100,000"):
        diagrams.simulate(d, 1)
