"""The time and memory of a gradient with respect to every entry of a dense model."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support.common import Experiment, peak_megabytes, timed

run = Experiment("gradient_cost", __doc__)
d, repeats = (3, 2) if run.quick else (200, 6)
model = jaxrbm.families.symmetric(d).dense()
plan = jaxrbm.plan(model, jnp.mean)
keys = list(jax.random.split(jax.random.key(0), repeats))


def compiled(transform, plan, f=jnp.mean):
    return (
        jax.jit(transform(lambda model, key: jaxrbm.expectation(model, f, plan, key))).lower(model, keys[0]).compile()
    )


forward, (compiling, reverse) = compiled(lambda f: f, plan), timed(compiled, jax.grad, plan)
pairs = [(timed(forward, model, key)[0], *timed(reverse, model, key)) for key in keys]
forward_seconds, reverse_seconds = np.median([pair[:2] for pair in pairs], axis=0)

# One station's mean takes many more samples than the mean of all, and nearly all of them at the first level.
station_plan = jaxrbm.plan(model, lambda y: y[0], rtol=0.03)
calls = [compiled(transform, station_plan, lambda y: y[0]) for transform in (lambda f: f, jax.grad)]
station_seconds = np.median([[timed(call, model, key)[0] for call in calls] for key in keys[:3]], axis=0)
megabytes = peak_megabytes()

# Central differences on the same noise, along the drift of all stations, take two runs for one derivative.
shifted = [model.replace(drift=model.drift + sign * 0.02) for sign in (1, -1)]
differences = [(forward(shifted[0], key) - forward(shifted[1], key)) / 0.04 for key in keys]
by_reverse = [gradient.drift.sum() for _, _, gradient in pairs]
variance_ratio = float(np.var(differences) / np.var(by_reverse))
entries = d + d * (d + 1) // 2 + d * d


def working_bytes(horizon):
    """What reverse mode stores for the same samples of the first level at another horizon."""
    method = jaxrbm.AdaptiveMLMC(levels=3, step=0.08, burn_in=5.12, horizon=horizon)
    return (
        compiled(jax.grad, jaxrbm.plan(model, jnp.mean, rtol=1.0, method=method)).memory_analysis().temp_size_in_bytes
    )


short, long = working_bytes(40.96), working_bytes(409.6)
run.save(
    plan.levels.rows,
    forward_seconds=forward_seconds,
    gradient_seconds=reverse_seconds,
    forward_runs=reverse_seconds / forward_seconds,
    station_seconds=station_seconds,
    station_forward_runs=station_seconds[1] / station_seconds[0],
    compiling_seconds=compiling,
    megabytes=megabytes,
    working_megabytes=[short / 2**20, long / 2**20],
    memory_growth=long / short,
    derivative=[np.mean(by_reverse), np.mean(differences), 0.4],
    variance_of_differences=variance_ratio,
    differences_slower_for_one=2 * forward_seconds * variance_ratio / reverse_seconds,
    differences_slower_for_all=entries * 2 * forward_seconds * variance_ratio / reverse_seconds,
)
