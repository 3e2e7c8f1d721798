import numpy as np
import pytest

from jaxrbm import AccuracyWarning, InputError, RandomizedMLMC, estimate, families, simulate


def first(y):
    return y[0]


def test_defaults_are_the_papers():
    result = estimate(families.symmetric(10), method=RandomizedMLMC(epsilon=0.05))
    assert [result.settings[name] for name in ("T", "L", "N")] == [2.7, 2, 840]
    counts = result.levels["samples"]
    assert counts.sum() == 840 and result.gaussians == 10 * (counts[0] * 54 + counts[1] * 2 * 1080)
    # The grid's known bias at a step of 0.0025 is -0.5826 sqrt(0.0025).
    assert abs(result.value.mean() - (0.4 - 0.029)) < 4 * result.stderr.mean() / 2
    assert not result.notes and "level" in repr(result)


def test_levels_telescope_to_one_fine_path():
    model = families.harrison_tandem()
    with pytest.warns(AccuracyWarning, match="T = 0.5 is short"):
        result = estimate(model, method=RandomizedMLMC(gamma=0.5, T=0.5, L=3, N=120_000, y0=[1, 0.25]))
    ends = np.asarray(
        simulate(model, horizon=1.5, step=0.125, paths=100_000, y0=[1, 0.25], scheme="grid", seed=1, every=12).Y[:, -1]
    )
    noise = np.hypot(result.stderr, ends.std(axis=0) / np.sqrt(len(ends)))
    assert np.all(noise < 0.005) and np.all(np.abs(result.value - ends.mean(axis=0)) < 3.5 * noise)
    assert not result.converged and "too short" in result.reason


def test_the_standard_error_is_the_spread_over_seeds():
    runs = [estimate(families.harrison_tandem(), method=RandomizedMLMC(0.1, 0.5), seed=seed) for seed in range(60)]
    ratio = np.std([run.value for run in runs], axis=0) / np.mean([run.stderr for run in runs], axis=0)
    assert np.all((ratio > 0.7) & (ratio < 1.3))


def test_a_slow_model_gets_a_longer_horizon_and_a_note():
    result = estimate(families.one_dimensional(-0.2, 1), first, method=RandomizedMLMC(epsilon=0.05, N=4000))
    assert result.settings["T"] > 100 and "lengthened" in result.notes[0]
    assert abs(result.value - (2.5 - 0.029)) < 3.5 * result.stderr < 0.2


def test_too_few_iterations_are_reported():
    result = estimate(families.symmetric(10, 0.05), method=RandomizedMLMC(0.3, 0.5, iterations=1, L=2))
    assert not result.converged and "LCP" in result.reason


def test_new_seeds_values_and_lambdas_compile_nothing(compilations):
    estimate(families.symmetric(10), lambda y: y[0], method=RandomizedMLMC(0.1))
    compilations.clear()
    estimate(families.symmetric(10, 0.4, 0.1), lambda y: y[0], method=RandomizedMLMC(0.07), seed=9)
    assert not compilations
    scaled = estimate(families.symmetric(10), lambda y, a: y[0] * a, params=1.2345, method=RandomizedMLMC(0.1))
    assert compilations
    compilations.clear()
    doubled = estimate(families.symmetric(10), lambda y, a: y[0] * a, params=2.469, method=RandomizedMLMC(0.1))
    assert not compilations and doubled.value == pytest.approx(2 * scaled.value)


@pytest.mark.parametrize(
    "bad", [{"gamma": 0.03}, {"gamma": 1}, {"epsilon": 0}, {"T": -1}, {"L": 0}, {"N": 2.5}, {"y0": [-1]}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        RandomizedMLMC(**bad)


@pytest.mark.parametrize("rho", [0.3, 1.0])
def test_a_large_dense_model_keeps_its_covariance_with_the_triangular_factor(rho):
    start, method = 100.0, RandomizedMLMC(1.0, 0.5, T=1.0, L=1, N=8000, y0=100.0)
    with pytest.warns(AccuracyWarning, match="is short"):  # so far from the faces, the path is a Brownian motion
        result = estimate(
            families.symmetric(130, 0.9, rho).dense(),
            lambda y: (y[np.array([0, 0, 64, 129])] - start + 1) * (y[np.array([0, 129, 100, 129])] - start + 1),
            method=method,
        )
    assert np.all(np.abs(result.value - [1, rho, rho, 1]) < 3.5 * result.stderr) and result.stderr.max() < 0.02
