"""Estimates in polyhedra, between other bounds, and with noise that depends on the state, against exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxrbm
from experiments.support.exact_diffusions import CASES, TRIANGLE, gene_frequencies
from jaxrbm import RBM, Cause, ControlledRBM, InputError, Polyhedron, estimate, simulate
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.preparing import prepare
from jaxrbm.execution.drawing import draws_of
from jaxrbm.files.sweep_file import read_sweep
from jaxrbm.paths.schedule import Phase, Resolution, Schedule
from tests.helpers import assert_accurate, assert_covers

NORMAL = ControlledRBM(lambda y, _: -y, None, [[2.0]], lower=-np.inf)
UNIFORM = CASES["triangle"].model


def square_root(shape):
    return CASES["gamma, shape 3"].build(np.array([shape, 1.0]))


@pytest.mark.parametrize("name", ["half-space", "oblique triangle", "simplex, d = 50", "shifted box", "Dirichlet"])
def test_means_are_exact(name):
    case = CASES[name]
    assert_accurate(estimate(case.model, case.f, rtol=0.02), case.value, 0.02)


def test_a_gpus_strategy_gives_the_mean_too(monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", "gpu")
    model = ControlledRBM(lambda y, _: 0.0, None, factor=lambda y, _: y, domain=Polyhedron([[1], [-1]], [1, -2]))
    assert_accurate(estimate(model, rtol=0.01), 2 * np.log(2), 0.01)  # the density is 2 / y^2


@pytest.mark.parametrize(
    ("name", "mode"), [("oblique triangle", "forward"), ("wedge", "reverse"), ("Pareto", "reverse")]
)
def test_gradients_reach_the_faces_and_the_noise(name, mode):
    case = CASES[name]
    found = jaxrbm.gradient(case.build, case.params, case.f, rtol=0.05, mode=mode)
    assert found.converged, found.reason
    widest = 0.06 * np.linalg.norm(case.slopes)
    assert_covers(found.gradient, found.gradient_low, found.gradient_high, case.slopes, widest)


def test_where_noise_vanishes_a_gradient_is_by_differences_and_paths_are_refused():
    case = CASES["gamma, shape 0.5"]
    found = jaxrbm.gradient(case.build, case.params, lambda y: y[0], rtol=0.1)
    assert found.mode == "differences" and "noise vanishes" in found.notes[0]
    assert_covers(found.gradient, found.gradient_low, found.gradient_high, [1, 0], 0.11)
    with pytest.raises(InputError, match="noise vanishes at a face"):
        jaxrbm.optimize(case.build, case.params, case.f)


@pytest.mark.parametrize("shape", [0.2, 0.5])
def test_a_face_where_noise_vanishes_is_not_pushed_so_three_levels_suffice(shape):
    """With pushes, the mean at the last of these steps would be over a tenth too high."""
    found = estimate(square_root(shape), rtol=0.03, method=jaxrbm.AdaptiveMLMC(step=0.125, levels=3))
    assert_accurate(found, shape, 0.03)
    assert not simulate(square_root(shape), horizon=10, step=0.1, paths=500).L.any()


def test_only_a_variance_that_falls_as_fast_as_the_distance_is_left_unpushed():
    powers = jnp.array([0.0, 0.5, 1.0, 2.0])
    model = ControlledRBM(lambda y, _: 1 - y, None, factor=lambda y, _: jnp.sqrt(3 * y**powers), dim=4)
    np.testing.assert_allclose(prepare(model.to_rbm()).slack, [0, 0, 48, 0], atol=0.01)


def test_a_bias_of_low_order_is_measured():
    """Steps put an atom at 0, which the law lacks. Its mass falls as the step to the power of the shape."""
    method = jaxrbm.AdaptiveMLMC(levels=4)
    found = estimate(square_root(0.15), lambda y: y[0] > 0, rtol=0.005, method=method)
    assert found.cause == Cause.BIAS and found.value < 0.8 and found.high > 0.99


def test_noise_that_keeps_two_paths_apart_has_an_answer():
    """The factor is a rotation that turns with the state, so the law is that of constant noise."""

    def turning(y, _):
        cosine, sine = jnp.cos(2 * y[0]), jnp.sin(2 * y[0])
        return jnp.sqrt(2) * jnp.array([[cosine, -sine], [sine, cosine]])

    model = ControlledRBM(lambda y, _: -y, None, factor=turning, lower=-np.inf)
    assert_accurate(estimate(model, lambda y: y**2, rtol=0.05), [1, 1], 0.05)


def test_a_model_that_drifts_away_ends_unconverged():
    found = estimate(square_root(1).replace(drift=lambda y, p: p[0]), rtol=0.05)
    assert found.cause == Cause.UNSETTLED and np.isinf(found.high)


def test_redundant_faces_change_nothing():
    normals = np.vstack([TRIANGLE, 3 * TRIANGLE[2], [1, 1], [0, 1]])
    model = RBM([0, 0], np.eye(2), domain=Polyhedron(normals, [0, 0, -1, -3, 0, -1e5]))
    rates = jaxrbm.push_rates(model, rtol=0.02, atol=0.02)
    assert rates.labels[2] == "face 2" and rates.levels["level"].max() <= 3
    along_the_sum = np.array([0, 0, 1, 3, 0, 0])
    assert abs(rates.value @ along_the_sum - 1) < 0.06 and rates.value[5] == 0


def test_a_push_is_weighed_on_its_face():
    assert_accurate(estimate(UNIFORM, lambda y, *, pushes: pushes.lower[2] * y[0], rtol=0.02), 0.5, 0.02)


def test_finite_times_below_0_and_with_noise_that_jumps_in_time():
    def factor(y, _, *, t):
        return jnp.where(t < 0.3, 1.0, 3.0)

    model = ControlledRBM(lambda y, _: 0.0, None, factor=factor, lower=-np.inf)
    found = estimate(model, lambda y: jnp.stack([y[0], y[0] ** 2]), at=[0.2, 1.0], y0=-3.0, rtol=0.02)
    assert_accurate(found, [[-3, 9.2], [-3, 15.6]], 0.02)


def test_quantiles_and_a_rare_tail_far_below_0():
    model = NORMAL.replace(drift=lambda y, _: -100 - y)
    found = jaxrbm.quantiles(model, [0.05, 0.9], rtol=0, atol=0.05)
    assert_accurate(found, scipy.stats.norm.ppf([0.05, 0.9]) - 100, 0, atol=0.05)
    rare = estimate(NORMAL, lambda y: y[0] < -5, rtol=0.15)
    assert_accurate(rare, scipy.stats.norm.sf(5), 0.15)


def test_draws_have_the_law():
    draws = jaxrbm.sample(UNIFORM, 4000)
    assert draws.converged and draws.Y.min() >= 0 and draws.Y.sum(axis=1).max() <= 1
    assert scipy.stats.kstest(draws.Y[:, 0], scipy.stats.beta(1, 2).cdf).pvalue > 0.001


def test_a_place_that_float32_cannot_resolve_is_refused():
    with pytest.raises(InputError, match="Shift the origin"):
        estimate(RBM([-1], [[1]], lower=1e5), lambda y: y - 1e5)


def test_paths_stay_inside_under_jit_vmap_and_grad():
    """The factor takes roots of the distances, so a state outside would make it NaN."""

    def mean(first_weight):
        model = gene_frequencies(jnp.array([first_weight, 0.3, 0.3]))
        paths = simulate(model, horizon=0.5, step=0.01, paths=4000, y0=[0.05, 0.9], iterations=2)
        return paths.Y[:, -1, 0].mean(), paths.Y

    weights = np.array([0.3, 3.0])
    (means, states), slopes = jax.jit(jax.vmap(jax.value_and_grad(mean, has_aux=True)))(weights)
    assert states.min() >= 0 and states.sum(axis=-1).max() <= 1 and np.isfinite(slopes).all()
    shares = weights / (weights + 0.6)
    np.testing.assert_allclose(means, shares + (0.05 - shares) * np.exp(-(weights + 0.6) / 4), rtol=0.06)


def test_a_checkpoint_knows_its_faces_and_its_factor(tmp_path):
    for name, model, other in (
        ("faces", UNIFORM, UNIFORM.replace(domain=Polyhedron.simplex(2, 2))),
        ("factor", square_root(3), square_root(3).replace(factor=lambda y, p: jnp.sqrt(3 * p[1] * y))),
    ):
        first = estimate(model, rtol=0.05, checkpoint=tmp_path / name)
        np.testing.assert_array_equal(estimate(model, rtol=0.05, checkpoint=tmp_path / name).value, first.value)
        with pytest.raises(InputError, match="checkpoint"):
            estimate(other, rtol=0.05, checkpoint=tmp_path / name)


def test_a_sweep_file_moves_a_face(tmp_path):
    jaxrbm.save(UNIFORM, tmp_path / "model.toml")
    (tmp_path / "sweep.toml").write_text('model = "model.toml"\nrtol = 0.03\n[grid]\n"offsets[2]" = [-1, -3]\n')
    table = jaxrbm.sweep(**read_sweep(tmp_path / "sweep.toml"))
    assert_covers(table["value"], table["low"], table["high"], [1 / 3, 1 / 3, 1, 1], 0.032)


def mean_by_density(drift, variance):
    """The stationary mean on the half-line, on a grid that is fine near 0."""
    y = np.linspace(1e-4, 20**0.25, 400_001) ** 4
    density = np.exp(scipy.integrate.cumulative_trapezoid(2 * drift(y) / variance(y), y, initial=0)) / variance(y)
    return np.trapezoid(y * density, y) / np.trapezoid(density, y)


def test_noise_that_vanishes_slowly_at_a_face_gets_a_wide_interval():
    model = jaxrbm.ControlledRBM(lambda y, p: -y, factor=lambda y, p: 2**0.5 * y**0.4)
    found = jaxrbm.estimate(model, lambda y: y[0], rtol=0.05)
    assert not found.converged
    assert found.low < mean_by_density(lambda y: -y, lambda y: 2 * y**0.8) < found.high


def test_a_thin_layer_of_low_noise_is_not_jumped():
    def factor(y, p):
        return 1 - 0.8 * jnp.exp(-(((y - 1) / 0.05) ** 2))

    found = jaxrbm.estimate(jaxrbm.ControlledRBM(lambda y, p: 0 * y - 1, factor=factor), lambda y: y[0], rtol=0.04)
    assert (
        found.low < mean_by_density(lambda y: 0 * y - 1, lambda y: np.asarray(factor(y, None), float) ** 2) < found.high
    )


def layered(distance, **model):
    """No drift, and like noise in all directions, which is low where `distance(y)` is near 0."""

    def factor(y, params):
        return jnp.sqrt(1 - 0.9 * jnp.exp(-((distance(y) / 0.02) ** 2))) * jnp.ones_like(y)

    return ControlledRBM(lambda y, params: 0 * y, factor=factor, **model)


def test_a_layer_along_the_diagonal_is_not_jumped():
    """The density is one over the variance."""
    gaps = np.linspace(-1, 1, 20_001)
    weights = (1 - np.abs(gaps)) / (1 - 0.9 * np.exp(-(((gaps - 0.1) / 0.02) ** 2)))
    found = estimate(layered(lambda y: y[0] - y[1] - 0.1, upper=[1, 1]), lambda y: (y[0] - y[1]) ** 2, rtol=0.04)
    assert_accurate(found, weights @ gaps**2 / weights.sum(), 0.04)


@pytest.mark.parametrize(
    ("model", "has_layer"),
    [
        (layered(lambda y: 1 - y.sum(), domain=Polyhedron.simplex(2)), True),
        (layered(lambda y: y[2] - y[4], upper=np.ones(6)), True),
        (CASES["Dirichlet"].model, False),
    ],
)
def test_layers_are_found_inside_the_domain_alone(model, has_layer):
    missed = pose(model.to_rbm(), None, 0).layers.missed_by(step=0.1)
    assert missed > 0.1 if has_layer else missed == 0


def test_a_jump_of_the_noise_has_levels_that_are_not_cut():
    """Fine levels that settle for less time miss most of their difference."""
    model = ControlledRBM(lambda y, params: 0 * y - 1, factor=lambda y, params: jnp.where(y > 0.5, 2.0, 1.0))
    found = estimate(model, lambda y: y[0], rtol=0.08, method=jaxrbm.AdaptiveMLMC(step=0.05, levels=4))
    assert_accurate(found, mean_by_density(lambda y: 0 * y - 1, lambda y: np.where(y > 0.5, 4.0, 1.0)), 0.08)
    horizons = [row["horizon"] for row in found.levels]
    assert horizons[-1] > 0.9 * horizons[1]


def test_a_passage_to_a_face_that_paths_never_meet_is_not_sure_of_one():
    """Steps do cross that face, and those of the next level hardly less often."""
    model = ControlledRBM(lambda y, params: 1 + 0 * y, factor=lambda y, params: jnp.sqrt(2 * y))
    method = jaxrbm.AdaptiveMLMC(levels=4)
    found = jaxrbm.first_passage(model, lambda y: -y[0], 0.0, y0=1.0, at=2.0, rtol=0, atol=0.04, method=method)
    assert found.low == 0 and "a face at which the noise vanishes" in found.reason


def test_a_drift_out_of_a_quiet_face_is_pushed_back():
    model = jaxrbm.ControlledRBM(lambda y, p: -0.5 - y, factor=lambda y, p: jnp.sqrt(2 * y))
    assert jaxrbm.simulate(model, horizon=1.0, step=0.01).L[0, -1, 0] == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(jaxrbm.InputError, match="every path ends at"):
        jaxrbm.estimate(model)


def test_the_controls_of_a_free_coordinate_have_mean_zero():
    """Its dips once weighed so little that the negative ones underflowed."""
    model = jaxrbm.ControlledRBM(
        lambda y, p: -y, lower=[0, -np.inf], factor=lambda y, p: jnp.array([1.0, 1.05]) + 0 * y
    )
    problem = pose(model.to_rbm(), None, 0)
    window = Phase(0, 16, Resolution(0.2, 2), start=0, keep=0, weights=(1, 0), controlled=True)
    (draws,) = draws_of(problem.sampler(problem.scales.starts, controlled=True), Schedule((window,)), 0, 64)
    assert draws.martingales.dip[0].any()
    assert not draws.martingales.dip[1].any()


def test_draws_and_covariances_in_a_simplex_far_from_0():
    model = RBM([0, 0], np.eye(2), domain=Polyhedron([[1, 0], [0, 1], [-1, -1]], [100, -50, -51]))
    draws = jaxrbm.sample(model, 10_000)
    assert draws.converged, draws.reason
    np.testing.assert_allclose(draws.Y.mean(axis=0, dtype=float) - [100, -50], 1 / 3, atol=0.01)
    assert_accurate(jaxrbm.covariance(model, rtol=0.03), np.array([[2, -1], [-1, 2]]) / 36, 0.03, atol=0.001)
