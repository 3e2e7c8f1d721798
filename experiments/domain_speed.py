"""Times in polyhedra: against Euler's step with projection, against the plain orthant, and in 200 dimensions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support.common import Experiment, timed
from experiments.support.exact_diffusions import CASES, cycle_model
from jaxrbm import RBM, Polyhedron

run = Experiment("domain_speed", __doc__)
RTOL = 0.05 if run.quick else 0.005
BIAS_SHARE = 0.5  # of the tolerance. At order 1/2 that costs least, and the noise has the rest
PATHS = 256
rows = []


def warm_seconds(model, f, rtol):
    """The median time of some estimates after one that compiles."""
    jaxrbm.estimate(model, f, rtol=rtol, seed=9)
    return np.median([timed(jaxrbm.estimate, model, f, rtol=rtol, seed=seed)[0] for seed in range(3)])


# Each rival step is Euler's, and then the exact projection along the pushes.


def in_triangle(y, noise, step):
    y = y + jnp.sqrt(step) * noise
    on_the_sum = jnp.clip((y[0] - y[1] + 1) / 2, 0, 1)
    clipped = jnp.maximum(y, 0)
    return jnp.where(clipped.sum() > 1, jnp.array([on_the_sum, 1 - on_the_sum]), clipped)


def in_wedge(y, noise, step):
    angle, pull = CASES["wedge"].params
    edge = np.array([np.cos(angle), np.sin(angle)], np.float32)
    y = y + step * np.array([-pull, -0.3], np.float32) + jnp.sqrt(step) * noise
    y = jnp.where(y[1] < 0, jnp.array([jnp.maximum(y[0], 0), 0]), y)
    return jnp.where(y[0] * edge[1] < y[1] * edge[0], jnp.maximum(y @ edge, 0) * edge, y)


def above_0(y, noise, step):
    return jnp.maximum(y + step * (0.5 - y) + jnp.sqrt(2 * y * step) * noise, 0)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def euler_means(advance, f, d, steps, step, key):
    """Each path's mean of f over the last four fifths of so many steps."""

    def one_step(state, key):
        y, total = state
        y = jax.vmap(advance, (0, 0, None))(y, jax.random.normal(key, y.shape), step)
        return (y, total + jax.vmap(f)(y)), None

    keys = jax.random.split(key, steps)
    y, nothing = jnp.full((PATHS, d), 0.3), jnp.zeros(PATHS)
    y, _ = jax.lax.scan(one_step, (y, nothing), keys[: steps // 5])[0]
    return jax.lax.scan(one_step, (y, nothing), keys[steps // 5 :])[0][1] / (steps - steps // 5)


def euler_seconds(case, advance, time_scale):
    """The step that Euler's bias requires, and the time of its run there.

    The bias is measured at two coarse steps and carried on at order 1/2. A whole run at the fine step would take
    long, so a part of it is timed. The burn-in is not counted.
    """
    d = case.model.dim
    steps = 4000 if run.quick else 100_000

    def means_at(step):
        return np.asarray(euler_means(advance, case.f, d, steps, step, jax.random.key(0)), float) / case.value - 1

    coarse, finer = means_at(time_scale / 64), means_at(time_scale / 256)
    step = time_scale / 256 * (BIAS_SHARE * RTOL / finer.mean()) ** 2
    variance_times_time = finer.var() * 0.8 * steps * time_scale / 256
    path_steps = variance_times_time * (1.96 / (1 - BIAS_SHARE) / RTOL) ** 2 / step
    seconds = min(timed(means_at, step)[0] for _ in range(2))
    order = np.log(coarse.mean() / finer.mean()) / np.log(4)
    return {"euler_order": order, "euler_step": step, "euler_seconds": seconds * path_steps / (steps * PATHS)}


for name, advance, time_scale in (
    ("triangle", in_triangle, 0.2),
    ("wedge", in_wedge, 2.0),
    ("gamma, shape 0.5", above_0, 1.0),
):
    case = CASES[name]
    row = {"job": name, "seconds": warm_seconds(case.model, case.f, RTOL)} | euler_seconds(case, advance, time_scale)
    rows.append(row | {"ratio": row["euler_seconds"] / row["seconds"]})
    print(rows[-1], flush=True)

plain = jaxrbm.families.symmetric(10).dense()
turn = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]
covariance, reflection = np.asarray(plain.covariance), np.asarray(plain.reflection)
orthants = {
    "orthant as a Polyhedron": (RBM(plain.drift, covariance, domain=Polyhedron(np.eye(10), 0, reflection)), np.eye(10)),
    "turned orthant": (
        RBM(turn @ plain.drift, turn @ covariance @ turn.T, domain=Polyhedron(turn.T, 0, turn @ reflection)),
        turn.T,
    ),
}
plain_seconds = warm_seconds(plain, lambda y: np.eye(10) @ y, RTOL)
for name, (model, back) in orthants.items():
    seconds = warm_seconds(model, lambda y, back=back: back @ y, RTOL)
    rows.append({"job": name, "seconds": seconds, "ratio": seconds / plain_seconds})
    print(rows[-1], flush=True)

d = 10 if run.quick else 200
simplices = {"simplex": RBM(np.zeros(d), np.eye(d), domain=Polyhedron.simplex(d)), "closed cycle": cycle_model(d, 1)}
for name, model in simplices.items():
    seconds, found = timed(jaxrbm.estimate, model, rtol=0.03, max_seconds=120)
    held = np.mean((found.low <= 1 / (d + 1)) & (found.high >= 1 / (d + 1)))
    rows.append({"job": f"{name}, d = {d}", "seconds": seconds, "converged": found.converged, "held": held})
    print(rows[-1], flush=True)
run.save(rows)
