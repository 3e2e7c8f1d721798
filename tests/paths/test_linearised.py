"""The step's linearisation, against JAX's own derivative of a plain step."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from jaxrbm.paths.iteration import iteration_of
from jaxrbm.paths.lcp import Step, linearised, reflect_with_slopes
from jaxrbm.paths.loops import TracedLoops
from jaxrbm.paths.order import Tour, dense_order
from tests.helpers import float64

D, SAMPLES, ITERATIONS = 4, 16, 80
ORDERS = {"simultaneous": None, "ordered": dense_order(Tour.through((2, 0, 3, 1)))}


def plain_step(distance, move, variance, spill, exponential):
    """The bridge step as its formula has it, with every iteration left for JAX to differentiate."""

    def iterate(push, _):
        net = move - spill @ push
        return jnp.maximum(0, -distance - (net - jnp.sqrt(net**2 + 2 * variance * exponential)) / 2), None

    push = jax.lax.scan(iterate, jnp.zeros_like(move), length=ITERATIONS)[0]
    return distance + move - spill @ push + push, push


def taped_tangent(order, at, exponential, change):
    *posed, spill = at
    iteration = iteration_of(spill, order)
    done, slopes = reflect_with_slopes(TracedLoops(), iteration, Step(*posed, exponential), ITERATIONS)
    return tuple(linearised(TracedLoops(), iteration, slopes, ITERATIONS, Step(*change[:3]), change[3] @ done.push))


@jax.jit
def both_derivatives(order, at, exponential, change, cotangent):
    """The tangent and the adjoint, each by the tape and by JAX."""
    by_tape = taped_tangent(order, at, exponential, change)
    (back_by_tape,) = jax.linear_transpose(lambda change: taped_tangent(order, at, exponential, change), at)(cotangent)
    by_jax = jax.jvp(lambda *at: plain_step(*at, exponential), at, change)[1]
    back_by_jax = jax.vjp(lambda *at: plain_step(*at, exponential), *at)[1](cotangent)
    return (by_tape, back_by_tape), (by_jax, back_by_jax)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(list(ORDERS)))
def test_the_rule_is_the_derivative_of_a_plain_step(seed, order):
    random = np.random.default_rng(seed)
    spill = random.random((D, D)) * (1 - np.eye(D))
    spill *= 0.7 / spill.sum(axis=0)
    distance, exponential = random.exponential(size=(2, D, SAMPLES))
    at = (distance / 2, random.normal(size=(D, SAMPLES)), random.uniform(0.1, 2, (D, 1)), spill)
    change = tuple(random.normal(size=x.shape) for x in at)
    with float64():
        ours, truth = both_derivatives(
            ORDERS[order], at, exponential, change, tuple(random.normal(size=(2, D, SAMPLES)))
        )
        np.testing.assert_allclose(ravel_pytree(ours)[0], ravel_pytree(truth)[0], rtol=1e-7, atol=1e-8)
