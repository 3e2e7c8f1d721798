"""A barrier and a drift policy that `optimize` learns for a discounted cost, beside the optimum on a grid."""

import jax.numpy as jnp
import numpy as np
import optax
import scipy

import jaxrbm
from experiments.support.backward import Chain
from experiments.support.common import Experiment, timed

run = Experiment("discounted_control", __doc__, copies={"type": int, "nargs": "+", "default": [1, 30]})
RATE, HOLDING, LOSS = 0.5, 2.0, 2.0


def cost_on_grid(speeds, barrier):
    """The discounted cost from each point of the grid."""
    chain = Chain(lambda y: -speeds, lambda y: 1, barrier)
    return chain.discounted(HOLDING * chain.y + speeds**2 + LOSS * chain.push_rates[1], RATE)


def least_cost(barrier):
    """By policy iteration: the best speed is half the slope of the cost."""
    speeds = np.zeros(401)
    for _ in range(20):
        values = cost_on_grid(speeds, barrier)
        speeds = np.gradient(values, barrier / 400) / 2
    return values[0]


def speed(y, p):
    """One hidden layer, and a linear path around it. It does not know that the copies are independent."""
    return jnp.tanh(y @ p["in"] + p["bias"]) @ p["out"] + y @ p["linear"] + p["level"]


def system(p):
    return jaxrbm.ControlledRBM(
        lambda y, p: -speed(y, p), p, covariance=np.eye(len(p["level"])), upper=jnp.exp(p["barrier"])
    )


def cost(y, p, *, pushes):
    return jnp.sum(HOLDING * y + speed(y, p) ** 2 + LOSS * pushes.upper)


best = scipy.optimize.minimize_scalar(least_cost, bounds=(0.3, 5))
rows = []
for d in [1] if run.quick else run.options.copies:
    random = np.random.default_rng(0)
    width = 8 if d == 1 else 32
    start = {"in": random.normal(size=(d, width)) / d**0.5, "bias": random.normal(size=width) / 2}
    start |= {"out": np.zeros((width, d)), "linear": np.zeros((d, d)), "level": np.zeros(d), "barrier": np.ones(d)}
    steps = 3 if run.quick else 200
    adam = optax.adam(optax.cosine_decay_schedule(0.05 if d == 1 else 0.02, steps))
    seconds, found = timed(
        jaxrbm.optimize, system, start, cost, discount=RATE, optimizer=adam, steps=steps, chains=64, rtol=0.03
    )
    final = found.final.refine(rtol=0.03 if run.quick else 0.002)
    row = {"copies": d, "cost": final.value, "low": final.low, "high": final.high}
    row |= {"over_optimum": final.value / (d * best.fun) - 1, "barrier": np.exp(found.params["barrier"]).mean()}
    rows.append(row | {"seconds": seconds})
    print(rows[-1], flush=True)
run.save(rows, optimum=best.fun, best_barrier=best.x)
