"""Two functions that differ in value or in derivative are never taken for each other."""

import gc
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import families
from jaxrbm.functions import traces
from jaxrbm.functions.observable import trace
from jaxrbm.functions.probes import identity_of
from tests.helpers import assert_accurate

TANDEM = families.harrison_tandem()
POINTS = np.random.default_rng(1).exponential(1.5, (40, 2)).astype(np.float32)


def with_slope(slope):
    through = jax.custom_jvp(lambda x: x)
    through.defjvp(lambda x, t: (x[0], slope * t[0]))
    return through


def with_cotangent(slope):
    through = jax.custom_vjp(lambda x: x)
    through.defvjp(lambda x: (x, None), lambda _, t: (slope * t,))
    return through


# Each step has two forms, which differ in one of the ways that a trace can.
STEPS = [
    (lambda a, y: a - y[1], lambda a, y: y[1] - a),
    (lambda a, y: 1 - a, lambda a, y: a - 1),
    (lambda a, y: a + y[0], lambda a, y: a + y[1]),
    (lambda a, y: 1.5 * a, lambda a, y: 1.51 * a),
    (lambda a, y: a**2, lambda a, y: a**3),
    (lambda a, y: jnp.where(y[0] > 1, a, y[1]), lambda a, y: jnp.where(y[0] > 1, y[1], a)),
    (lambda a, y: jax.lax.cond(a > 1, jnp.sin, jnp.cos, a), lambda a, y: jax.lax.cond(a > 1, jnp.cos, jnp.sin, a)),
    (lambda a, y: a + jax.lax.cumsum(y)[0], lambda a, y: a + jax.lax.cumsum(y, reverse=True)[0]),
    (lambda a, y: a + np.array([1.0, 3.0]) @ y, lambda a, y: a + np.array([3.0, 1.0]) @ y),
    (lambda a, y: a + y[0].astype(int), lambda a, y: a + y[0].astype(bool)),
    (lambda a, y: with_slope(1.0)(a), lambda a, y: with_slope(2.0)(a)),
    (lambda a, y: with_cotangent(1.0)(a), lambda a, y: with_cotangent(3.0)(a)),
    (lambda a, y: a, lambda a, y: jax.lax.stop_gradient(a)),
]


def chained(steps):
    def f(y):
        a = y[0]
        for step in steps:
            a = step(a, y)
        return a

    return f


def drawn_pair(seed):
    """Two chains of three steps that differ in the form of one. Each kind of step takes its turn as that one."""
    generator = random.Random(seed)
    shared = [generator.choice(generator.choice(STEPS[:-1])) for _ in range(2)]
    place = generator.randrange(3)
    return [chained([*shared[:place], form, *shared[place:]]) for form in STEPS[seed % len(STEPS)]]


def behaviour(f, run=None):
    return np.column_stack(jax.jit(jax.vmap(jax.value_and_grad(run or f)))(POINTS))


@pytest.mark.parametrize("seed", range(2 * len(STEPS)))
def test_unlike_functions_share_neither_kernel_nor_identity(seed):
    f, g = drawn_pair(seed)
    first, again, second = (trace(function, 2, np.dtype("float32")) for function in (f, f, g))
    np.testing.assert_allclose(
        behaviour(g, lambda y: second(y[:, None], 1.0)[0, 0]), behaviour(g), rtol=1e-4, atol=1e-5
    )
    ours, repeated, theirs = (identity_of(x, 2, np.dtype("float32")) for x in (first, again, second))
    elsewhere = {"tracer": "another JAX", "traces": "another trace"}
    assert first.program == again.program and ours.matches(repeated) and ours.matches(repeated._replace(**elsewhere))
    if not np.allclose(behaviour(f), behaviour(g), rtol=1e-4):
        same_constants = all(np.array_equal(*pair) for pair in zip(first.constants, second.constants))
        assert first.program != second.program or not same_constants
        assert not ours.matches(theirs) and not ours.matches(theirs._replace(**elsewhere))


@pytest.mark.parametrize("seed", [1, 5, 10])
def test_a_checkpoint_is_refused_to_the_other_function(seed, tmp_path):
    f, g = (chained([form]) for form in STEPS[seed])
    run = {"rtol": 0.1, "atol": 0.1, "checkpoint": tmp_path / "run"}
    first = jaxrbm.estimate(TANDEM, f, **run)
    with pytest.raises(jaxrbm.InputError, match="another estimate"):
        jaxrbm.estimate(TANDEM, g, **run)
    assert jaxrbm.estimate(TANDEM, f, **run).value == first.value


def test_events_beyond_every_probe_differ_across_versions():
    bins = [lambda y, t=t: (y[0] > t) & (y[0] < t + 0.25) for t in (40.0, 41.0)]
    events = [*bins, lambda y: y[0] > 1e9, lambda y: y[1] > 1e9 - 1e8]
    found = [identity_of(trace(f, 2, np.dtype("float32")), 2, np.dtype("float32")) for f in events]
    assert not any(a.matches(b._replace(tracer="another JAX")) for a, b in itertools.combinations(found, 2))


def test_a_new_derivative_rule_gives_a_new_gradient():
    for slope in (1.0, 5.0):
        through = with_slope(slope)
        found = jaxrbm.gradient(families.one_dimensional(), lambda y, through=through: through(y[0]), rtol=0.05)
        assert found.gradient.drift[0] == pytest.approx(slope / 2, rel=0.1)


def test_a_jax_whose_traces_cannot_be_read_gives_right_results(monkeypatch, tmp_path):
    monkeypatch.setattr(traces, "_is_understood", lambda: False)
    assert_accurate(jaxrbm.estimate(TANDEM, lambda y: 1 - y[0], rtol=0.05, checkpoint=tmp_path / "run"), 0.5, 0.05)
    with pytest.raises(jaxrbm.InputError, match="another estimate"):
        jaxrbm.estimate(TANDEM, lambda y: y[0] - 1, rtol=0.05, checkpoint=tmp_path / "run")
    assert_accurate(jaxrbm.estimate(TANDEM, lambda y: y[0] - 1, rtol=0.05), -0.5, 0.05)
    assert trace(jaxrbm.exceeds(jnp.sum, 2.0), 2, np.dtype("float32")).has_margin


def test_new_params_compile_nothing(compilations):
    def f(y, scale):
        return scale * y[0]

    jaxrbm.estimate(TANDEM, f, params=2.0, rtol=0.05)
    compilations.clear()
    assert_accurate(jaxrbm.estimate(TANDEM, f, params=3.0, rtol=0.05), 1.5, 0.05)
    assert not compilations


def test_an_array_that_is_changed_in_place_is_read_again():
    weights, speed, results = np.ones(2), np.ones(1), []
    gc.disable()  # the change must be seen at once, and not only after a collection
    try:
        for number in (1.0, 2.0, 4.0):
            weights[0] = speed[0] = number
            mean = jaxrbm.estimate(TANDEM, lambda y: weights @ y, rtol=0.05)
            g = jaxrbm.gradient(lambda x: jaxrbm.RBM(-x * speed, np.eye(1)), 1.0, lambda y: y[0], rtol=0.05)
            results += [mean, g]
            assert_accurate(mean, 0.5 * number + 0.75, 0.05)
            np.testing.assert_allclose([g.value, g.gradient], [0.5 / number, -0.5 / number], rtol=0.07)
    finally:
        gc.enable()
