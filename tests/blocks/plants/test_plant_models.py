"""The plants, and what a measurement does to their cost."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

from bdseek import blocks, diagrams
from bdseek.blocks import testing


def noise_samples(count, first=0, **options):
    return blocks.Noise(1.0, period=1.0, **options).compute(first + np.arange(float(count)), 0.0)


@pytest.mark.parametrize(("seed", "first"), [(0, 0), (1, 0), (2, 10**9)])
def test_noise_is_white_and_gaussian(seed, first):
    count = 200_000
    values = noise_samples(count, first, seed=seed)
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert abs(values.std() - 1) < 4 / np.sqrt(2 * count)
    assert abs(stats.kurtosis(values)) < 4 * np.sqrt(24 / count)
    for series in (values, (values**2 - 1) / np.sqrt(2)):
        power = abs(np.fft.rfft(series)) ** 2 / count
        assert abs(np.fft.irfft(power)[1:]).max() < 5.5 / np.sqrt(count)  # the correlation at every lag
        assert power.max() < np.log(count) + 7  # no tone stands out


def test_seeds_and_entries_have_independent_noise():
    entries = np.array([testing.evaluate(blocks.Noise(1.0, n=3), [0, 0, 0], t=k / 100) for k in range(1000)])
    series = [*entries.T, noise_samples(1000, seed=1), noise_samples(1000, seed=2)]
    assert abs(np.corrcoef(series) - np.eye(5)).max() < 4 / np.sqrt(1000)


def test_noise_is_held_over_each_period_from_its_very_start():
    block, starts = blocks.Noise(0.5, period=0.01, seed=4), np.arange(5000) * 0.01
    for t in (starts, starts + 0.00999):
        np.testing.assert_array_equal(block.compute(t, 2.0), 2 + 0.5 * noise_samples(5000, seed=4))


def test_the_solver_integrates_noise_exactly():
    walk = diagrams.Diagram()
    walk.CONSTANT(0.0, name="zero")
    walk.add("noise", blocks.Noise(1.0, period=0.01, seed=3))
    walk.add("sum", blocks.Integrator())
    walk.chain("zero", "noise", "sum")
    end = diagrams.simulate(walk, 5, engine="compiled")["sum"][-1]
    np.testing.assert_allclose(end, 0.01 * noise_samples(500, seed=3).sum(), atol=1e-10)


def test_quantiser_rounds_except_on_its_narrow_risers():
    u = np.random.default_rng(0).uniform(-3, 3, 5000)
    nearest = 0.25 * np.round(u / 0.25)
    np.testing.assert_array_equal(testing.evaluate(blocks.Quantiser(0.25, edge=0), u), nearest)
    rounded = testing.evaluate(blocks.Quantiser(0.25), u)
    np.testing.assert_array_equal(rounded == nearest, abs(u - nearest) <= 0.495 * 0.25)


def test_disturbance_adds_its_tones():
    block = blocks.Disturbance([0.1, 2], [10, 3], phase=[0, np.pi / 2])
    assert testing.evaluate(block, 5.0, t=0.7) == pytest.approx(5 + 0.1 * np.sin(7) + 2 * np.cos(2.1))


def test_lookup_table_agrees_with_scipy_and_holds_its_edges():
    random = np.random.default_rng(0)
    grid, values = ([0, 1, 1.5, 3, 4], [-1, 0, 2, 2.5, 3, 6]), random.normal(size=(5, 6))
    points = np.vstack([random.uniform([-1, -2], [5, 7], (40, 2)), [[4, 6], [0, -1], [1.5, 2]]])
    inside = np.clip(points, [0, -1], [4, 6])
    references = {
        "cubic": RectBivariateSpline(*grid, values).ev(*inside.T),
        "linear": RegularGridInterpolator(grid, values)(inside),
    }
    for method, expected in references.items():
        table = blocks.LookupTable(grid, values, method=method)
        np.testing.assert_allclose([testing.evaluate(table, p) for p in points], expected, atol=1e-12)


def test_ode_plant_solves_its_equation_and_declares_feedthrough_only_if_the_cost_needs_theta():
    t = np.linspace(0, 2, 9)

    def spring(t, x, theta):
        return [x[1], theta - x[0]]

    plain = blocks.ODEPlant(spring, lambda t, x: x[0], x0=[0, 0])
    direct = blocks.ODEPlant(spring, lambda t, x, theta: x[0] + theta * t, x0=[0, 0])
    assert (plain.feedthrough, direct.feedthrough) == (False, True)
    np.testing.assert_allclose(testing.drive(plain, t, 2.0)[0], 2 - 2 * np.cos(t), atol=1e-8)
    np.testing.assert_allclose(testing.drive(direct, t, 2.0)[0], 2 - 2 * np.cos(t) + 2 * t, atol=1e-8)


@pytest.mark.parametrize("form", ["control tf", "control ss", "scipy", "pair", "matrices"])
def test_linear_system_has_its_step_response_in_every_form(form):
    fraction, t = ([1, 0, 4], [1, 3, 2]), np.linspace(0, 3, 13)
    if form.startswith("control"):
        control = pytest.importorskip("control")
        system = control.tf(*fraction) if form == "control tf" else control.ss(control.tf(*fraction))
    else:
        system = {"scipy": signal.lti(*fraction), "pair": fraction, "matrices": signal.tf2ss(*fraction)}[form]
    step = 2 - 5 * np.exp(-t) + 4 * np.exp(-2 * t)
    both = testing.drive(blocks.LinearSystem(system, n=2, start=0), t, [1, -3])
    np.testing.assert_allclose(both, np.outer(step, [1, -3]), atol=1e-8)
    np.testing.assert_allclose(testing.drive(blocks.LinearSystem(system), t, 5.0), 10.0)


def test_linear_system_with_an_integrator_starts_at_zero():
    t = np.linspace(0, 1, 5)
    np.testing.assert_allclose(testing.drive(blocks.LinearSystem(([1], [1, 0])), t, 2.0), 2 * t, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: blocks.Noise(-1), "std=-1.*negative"),
        (lambda: blocks.Noise(1, seed=1.5), "seed=1.5.*int"),
        (lambda: blocks.Quantiser(1, edge=2), "edge=2.*0 to 1"),
        (lambda: blocks.LookupTable([0, 2, 1], [1, 2, 3]), "grid=.*sorted"),
        (lambda: blocks.LookupTable([0, 1], [1, 2, 3]), "values has shape.*each axis"),
        (lambda: blocks.LookupTable([0, 1], [1, 2], method="spline"), "method='spline'.*'cubic'"),
        (lambda: blocks.TimeVaryingMap(lambda theta: theta), "lambda t, theta"),
        (lambda: blocks.ODEPlant(lambda x, u: x, lambda t, x: x, 0), "lambda t, x, theta"),
        (lambda: blocks.ODEPlant(lambda t, x, u: x, lambda x: x, 0), "cost=lambda t, x"),
        (lambda: blocks.LinearSystem(signal.dlti([1], [1, 0.5], dt=0.1)), "dt=0.1.*continuous"),
        (lambda: blocks.LinearSystem(([1, 0, 0], [1, 1])), "proper"),
        (lambda: blocks.LinearSystem("1/s"), "system='1/s' is not a linear system"),
        (lambda: diagrams.series(blocks.SinusoidalSource(1)), "part 1.*0 inputs"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
