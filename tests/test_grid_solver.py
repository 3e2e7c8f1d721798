"""The grid solver against exact laws, since other tests take its answers as the truth."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import beta, gamma, ncx2, norm

from tests.grid_solver import Diffusion, Grid, central_differences, far_enough, refine, steady_law, transient_law

TANDEM = [[1, 0], [-1, 1]]


def diffusion(drift, covariance, reflection=None, upper=np.inf, upper_reflection=None, jumps=(), lower=0.0):
    """A `Diffusion` from lists, with normal reflection by default. The drift may be a constant.

    A covariance that is a function takes its dimension from `lower`.
    """
    dim = np.size(lower) if callable(covariance) else len(covariance)
    identity = np.eye(dim)
    return Diffusion(
        drift=drift if callable(drift) else lambda y, t: np.broadcast_to(drift, y.shape),
        covariance=covariance if callable(covariance) else np.array(covariance, float),
        reflection=np.array(reflection or identity, float),
        upper=np.broadcast_to(upper, dim),
        upper_reflection=np.array(upper_reflection or -identity, float),
        jumps=jumps,
        lower=np.array(lower, float),
    )


def assert_solves(answer, exact, rtol=2e-3):
    """The refined answer meets the tolerance, and the error that it reports is not far too small."""
    tolerance = rtol * np.abs(exact)
    found = refine(answer, tolerance)
    miss = np.abs(found.value - exact)
    assert np.all(miss <= tolerance), (found, exact)
    assert np.all(miss <= 2 * found.error + tolerance / 5), (found, exact)


def chance_above(level, time, start, drift):
    """P(Y(time) > level) in one dimension, with variance 1."""
    direct = norm.sf((level - start - drift * time) / time**0.5)
    reflected = np.exp(2 * drift * level) * norm.sf((level + start + drift * time) / time**0.5)
    return direct + reflected


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_the_exponential_law_in_any_unit(unit):
    model = diffusion([-unit], [[2 * unit**2]])

    def answer(cells):
        law = steady_law(model, Grid([14 * unit], unit, cells))
        tail = law.mean(lambda y: y[..., 0] > 1.3 * unit)
        return np.hstack([law.mean(lambda y: y), tail, law.push_cost(lambda y, pushes: pushes.lower)])

    assert_solves(answer, [unit, np.exp(-1.3), unit])


def test_finite_times_from_two_starts():
    model = diffusion([-0.7], [[1]])
    times = [2.0, 0.5]

    def answer(cells):
        return transient_law(model, Grid([12], 3, cells), [[0.0], [3.1]], times).mean(lambda y: y[..., 0] > 1.1)

    assert_solves(answer, [chance_above(1.1, time, np.array([0, 3.1]), -0.7).mean() for time in times])


def test_harrisons_tandem():
    model = diffusion([-1, 0], np.eye(2), TANDEM)

    def answer(cells):
        law = steady_law(model, Grid([8, 10], 0.5, cells))
        return np.append(law.mean(lambda y: y), law.mean(lambda y: y.sum(axis=-1) > 1))

    assert_solves(answer, [0.5, 0.75, 0.4839239])


def test_a_product_form_with_correlation_and_a_joint_event():
    reflection = np.array([[1, 0.3], [-0.9, 1]])
    model = diffusion(-reflection @ [0.5, 1], (reflection + reflection.T) / 2, reflection.tolist())

    def answer(cells):
        law = steady_law(model, Grid([14, 8], 1, cells))
        joint = law.mean(lambda y: (y[..., 0] > 0.8) & (y[..., 1] < 0.6))
        return np.hstack([law.mean(lambda y: y), joint, law.push_cost(lambda y, pushes: pushes.lower * y[:, ::-1])])

    assert_solves(answer, [1, 0.5, np.exp(-0.8) * (1 - np.exp(-1.2)), 0.25, 1])


def test_the_loss_rate_of_a_box_and_its_gradient():
    def loss(point, cells):
        speed, room = point
        law = steady_law(diffusion([-speed], [[1]], upper=room), Grid([room], room, cells))
        return law.push_cost(lambda y, pushes: pushes.upper[:, 0])

    def exact(point):
        speed, room = point
        return speed / np.expm1(2 * speed * room)

    point = np.array([0.6, 1.5])
    assert_solves(lambda cells: loss(point, cells), exact(point))
    assert_solves(
        lambda cells: central_differences(lambda p: loss(p, cells), point, 1 / cells),
        central_differences(exact, point, 1e-6),
    )


def test_dai_and_harrisons_box_with_blocking():
    model = diffusion([0, 0], 2 * np.eye(2), TANDEM, upper=[2, 1], upper_reflection=[[-1, 1], [0, -1]])

    def answer(cells):
        law = steady_law(model, Grid([2, 1], 10, cells))
        return np.append(law.mean(lambda y: y), law.push_cost(lambda y, pushes: np.hstack(pushes)))

    assert_solves(answer, [1.239964, 0.482830, 0.270736, 1.206445, 1.206445, 0.935709], rtol=5e-3)


def test_a_tandem_whose_second_station_has_no_noise():
    """The first coordinate and the sum are each a reflected Brownian motion in one dimension."""
    model = diffusion([-1.5, 0.7], [[1, 0], [0, 0]], TANDEM)

    def f(y):
        return np.stack([y[..., 1], y.sum(axis=-1) > 0.9], axis=-1)

    def steady(cells):
        return steady_law(model, Grid([6, 9], 0.5, cells)).mean(f)

    def transient(cells):
        return transient_law(model, Grid([6, 4], 1, cells), [0.5, 0.4], [1.5]).mean(f)[0, 1]

    assert_solves(steady, [1 / 1.6 - 1 / 3, np.exp(-1.6 * 0.9)], rtol=5e-3)
    assert_solves(transient, chance_above(0.9, 1.5, 0.9, -0.8), rtol=5e-3)


def test_the_gradient_by_the_thresholds_of_a_drift_and_of_an_event():
    def chance(point, cells):
        switch, level = point
        model = diffusion(lambda y, t: np.where(y < switch, 0.5, -1.0), [[1]])
        return steady_law(model, Grid([9], 1.5, cells)).mean(lambda y: y[..., 0] > level)

    def exact(point):
        switch, level = point
        return np.exp(3 * switch - 2 * level) / 2 / (np.expm1(switch) + np.exp(switch) / 2)

    point = np.array([0.9, 1.7])
    assert_solves(
        lambda cells: central_differences(lambda p: chance(p, cells), point, 1 / cells),
        central_differences(exact, point, 1e-6),
        rtol=1e-2,
    )


def test_a_drift_with_a_wave_and_a_jump_in_time():
    """Far from its face, the state is Gaussian with a mean that solves a linear equation."""

    def inflow(t):
        return 6 + np.sin(3 * t) + 2 * (t < 0.7)

    model = diffusion(lambda y, t: inflow(t) - y, [[1]], jumps=(0.7,))
    mean = 5 * np.exp(-2) + quad(lambda t: inflow(t) * np.exp(t - 2), 0, 2, points=[0.7])[0]
    spread = np.sqrt((1 - np.exp(-4)) / 2)

    def answer(cells):
        return transient_law(model, Grid([12], 12, cells), [5.0], [2.0]).mean(lambda y: y[..., 0] > 6)

    assert_solves(answer, norm.sf(6, mean, spread))


def test_walls_move_out_until_the_tail_is_inside():
    def walls(drift):
        model = diffusion([drift], [[2]])
        return far_enough(lambda _, ends: steady_law(model, Grid(ends, 1, 24)), [0], [2], model)[1]

    assert 10 < walls(-1.0)[0] < 25
    with pytest.raises(ValueError, match="unstable"):
        walls(0.01)


def test_walls_move_out_on_each_side_that_has_no_bound():
    model = diffusion(lambda y, t: [-3, 5] - y, 2 * np.eye(2), lower=[-np.inf, 4], upper=[-1, np.inf])

    def law_within(begins, ends):
        return steady_law(model, Grid(ends, 2, 24, begins, centre=[-3, 5]))

    begins, ends = far_enough(law_within, [-4, 3], [-2, 6], model)
    assert (ends[0], begins[1]) == (-1, 4)
    assert -12 < begins[0] < -7
    assert 9 < ends[1] < 14


@pytest.mark.parametrize("lower", [-40.0, 2.5])
def test_the_exponential_law_above_any_bound(lower):
    model = diffusion([-1], [[2]], lower=lower)

    def answer(cells):
        law = steady_law(model, Grid([lower + 14], 1, cells, begins=lower))
        return np.hstack([law.mean(lambda y: y - lower), law.push_cost(lambda y, pushes: pushes.lower)])

    assert_solves(answer, [1, 1])


def test_the_exponential_law_below_an_upper_bound_alone():
    model = diffusion([0.5], [[2]], lower=-np.inf, upper=3)

    def answer(cells):
        law = steady_law(model, Grid([3], 2, cells, begins=-25, centre=3))
        assert not law.pushes.lower.any()
        return np.hstack([law.mean(lambda y: y), law.push_cost(lambda y, pushes: pushes.upper)])

    assert_solves(answer, [1, 0.5])


def test_the_ornstein_uhlenbeck_process_in_steady_state_and_at_finite_times():
    model = diffusion(lambda y, t: -1 - y, [[2]], lower=-np.inf)
    times = np.array([0.4, 1.5])

    def grid(cells):
        return Grid([8], 3, cells, begins=-8, centre=0)

    def f(y):
        return np.concatenate([y**2, y > 0.3], axis=-1)

    def exact(time):
        mean = -1 + 3 * np.exp(-time)
        variance = 1 - np.exp(-2 * time)
        return np.stack([mean**2 + variance, norm.sf(0.3, mean, variance**0.5)], axis=-1)

    assert_solves(lambda cells: steady_law(model, grid(cells)).mean(f), exact(np.inf))
    assert_solves(lambda cells: transient_law(model, grid(cells), [2.0], times).mean(f), exact(times))


def test_halfin_and_whitts_chance_of_waiting_and_its_gradient():
    def chance(point, cells):
        model = diffusion(lambda y, t: -point - np.minimum(y, 0), [[2]], lower=-np.inf)
        return steady_law(model, Grid([22], 2, cells, begins=-7, centre=0)).mean(lambda y: y[..., 0] > 0)

    def exact(point):
        (spare,) = point
        return 1 / (1 + spare * norm.cdf(spare) / norm.pdf(spare))

    point = np.array([0.7])
    assert_solves(lambda cells: chance(point, cells), exact(point))
    assert_solves(
        lambda cells: central_differences(lambda p: chance(p, cells), point, 1 / cells),
        central_differences(exact, point, 1e-6),
    )


def test_a_half_plane_whose_push_moves_the_free_coordinate():
    """The second coordinate plus 0.8 of the first feels no push, so its mean drift is 0."""
    model = diffusion(
        lambda y, t: [-1, 0.3] - y * [0, 1], [[2, 0.5], [0.5, 1]], [[1, 7], [-0.8, 1]], lower=[1, -np.inf]
    )

    def answer(cells):
        return steady_law(model, Grid([15, 6], 1.5, cells, begins=[1, -9], centre=[1, 0])).mean(lambda y: y)

    assert_solves(answer, [2, 0.3 - 0.8])


@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_a_variance_that_vanishes_at_the_face_gives_a_gamma_law_and_no_push(shape):
    """At a finite time the law is a multiple of a noncentral chi-squared one."""
    model = diffusion(lambda y, t: shape - y, lambda y, t: 2 * y[..., None])
    starts = np.array([0.0, 1.3])
    time = 0.8

    def f(y):
        return np.concatenate([y, y**2, y < 0.4 * shape], axis=-1)

    def exact(law):
        return np.array([law.mean(), law.var() + law.mean() ** 2, law.cdf(0.4 * shape)])

    def steady(cells):
        law = steady_law(model, Grid([24], 1, cells))
        assert not law.pushes.lower.any()
        return law.mean(f)

    def transient(cells):
        return transient_law(model, Grid([18], 1, cells), starts[:, None], [time]).mean(f)[0]

    scale = -np.expm1(-time) / 2
    later = [exact(ncx2(2 * shape, start * np.exp(-time) / scale, scale=scale)) for start in starts]
    assert_solves(steady, exact(gamma(shape)))
    assert_solves(transient, np.mean(later, axis=0))


def test_a_variance_that_vanishes_at_both_faces_gives_a_beta_law():
    model = diffusion(lambda y, t: 2 * (1 - y) - 0.6 * y, lambda y, t: 2 * (y * (1 - y))[..., None], upper=1)

    def answer(cells):
        return steady_law(model, Grid([1], 10, cells)).mean(lambda y: np.concatenate([y**3, y > 0.8], axis=-1))

    assert_solves(answer, [beta(2, 0.6).moment(3), beta(2, 0.6).sf(0.8)])


def test_the_density_formula_of_one_dimension_with_both_pushes():
    """The density is proportional to exp(integral of 2 drift / variance) / variance.

    The rate of a push is half the variance times the density, at its face.
    """
    lower, upper = -1.0, 2.0

    def drift(y, t=None):
        return np.cos(2 * y) - 0.5

    def variance(y):
        return 1.5 + np.sin(2 * y)

    def density(y):
        return np.exp(quad(lambda x: 2 * drift(x) / variance(x), lower, y)[0]) / variance(y)

    model = diffusion(drift, lambda y, t: variance(y)[..., None], lower=lower, upper=upper)

    def answer(cells):
        law = steady_law(model, Grid([upper], 10, cells, begins=lower))
        return np.append(law.mean(lambda y: y**2), law.push_cost(lambda y, pushes: np.hstack(pushes)))

    second_moment = quad(lambda y: y**2 * density(y), lower, upper)[0]
    push_rates = [variance(face) * density(face) / 2 for face in (lower, upper)]
    assert_solves(answer, np.array([second_moment, *push_rates]) / quad(density, lower, upper)[0])


def test_a_product_of_a_gamma_and_a_normal_law_under_correlated_noise():
    """A drift of (divergence of the covariance + covariance @ gradient of log p) / 2 has the steady density p."""
    shape = 0.7

    def covariance(y, t):
        return y[..., :1, None] * np.array([[2, 0.8], [0.8, 0.5]]) + np.diag([0, 1])

    def drift(y, t):
        first, second = y[..., :1], y[..., 1:]
        return ((shape - first) * [2, 0.8] - second * covariance(y, t)[..., 1]) / 2

    model = diffusion(drift, covariance, lower=[0, -np.inf])

    def answer(cells):
        law = steady_law(model, Grid([15, 5.5], [1, 3], cells, begins=[0, -5.5], centre=0))
        return np.append(law.mean(lambda y: y**2), law.mean(lambda y: (y[..., 0] > 0.5) & (y[..., 1] > 0.4)))

    assert_solves(answer, [shape * (shape + 1), 1, gamma(shape).sf(0.5) * norm.sf(0.4)])


def test_a_variance_that_changes_in_time_is_a_change_of_clock():
    model = diffusion([0], lambda y, t: [[1 + 0.8 * np.sin(3 * t)]])
    clock = 2 + 0.8 * (1 - np.cos(6)) / 3

    def answer(cells):
        return transient_law(model, Grid([9], 3, cells), [0.5], [2.0]).mean(lambda y: y[..., 0] > 1.1)

    assert_solves(answer, chance_above(1.1, clock, 0.5, 0))
