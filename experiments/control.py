"""Policies learned by `optimize`, beside exact optima and simple rules. The problems are Ata, Harrison and Si's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrbm
from experiments.support.common import Experiment, timed

run = Experiment("control", __doc__, cases={"nargs": "+"}, seed={"type": int, "default": 0})
HOLDING = 2.0


def network(d, width):
    """One hidden layer, and a linear path around it. It knows nothing of the problem."""
    random = np.random.default_rng(0)
    hidden = {"in": random.normal(size=(d, width)) / d**0.5, "bias": random.normal(size=width) / 2}
    return hidden | {"out": np.zeros((width, d)), "linear": np.zeros((d, d)), "level": np.zeros(d)}


def output(y, p):
    return jnp.tanh(y @ p["in"] + p["bias"]) @ p["out"] + y @ p["linear"] + p["level"]


def bounded(most):
    """A speed between 0 and `most`, which starts at 1."""
    return lambda y, p: most * jax.nn.sigmoid(4 * output(y, p) - np.log(most - 1))


def unbounded(y, p):
    return 1.5 + output(y, p)


def linear_cost(speed):
    return speed


def quadratic_cost(speed):
    return (speed - 1) ** 2


def feeder(others):
    """Station 0 feeds the others equally."""
    reflection, covariance = np.eye(others + 1), np.eye(others + 1)
    reflection[1:, 0] = -1 / others
    covariance[1:, 1:] -= (1 - np.eye(others)) / others**2
    return {"covariance": covariance, "reflection": reflection}, np.append(HOLDING, np.full(others, 1.9))


def learn(name, policy, params, price, shape, steps, rate, optimum=None):
    matrices, holding = shape

    def cost(y, params):
        return jnp.sum(holding * y + price(policy(y, params)))

    model = jaxrbm.ControlledRBM(lambda y, params: -policy(y, params), params, **matrices)
    steps = 3 if run.quick else steps
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps))
    seconds, found = timed(
        jaxrbm.optimize, model, cost, optimizer=adam, steps=steps, chains=64, rtol=0.03, seed=run.options.seed
    )
    final = found.final.refine(rtol=0.03 if run.quick else 0.003)
    row = {"case": name, "cost": final.value, "low": final.low, "high": final.high, "bias": final.bias}
    row |= {"over_optimum": optimum and final.value / optimum - 1, "converged": final.converged, "seconds": seconds}
    print(row, flush=True)
    return row


def copies(d):
    return {"covariance": np.eye(d)}, np.full(d, HOLDING)


def constant(y, p):
    return jnp.exp(p)


def linear(y, p):
    return jnp.clip(p["level"] + y @ p["linear"], 0, 10)


START = np.append(1, np.full(20, 0.9))
CASES = {
    "speed up to 2": (bounded(2), network(1, 8), linear_cost, copies(1), 150, 0.1, 1.5),
    "speed up to 10": (bounded(10), network(1, 8), linear_cost, copies(1), 200, 0.1, 1.4177447),
    "quadratic": (unbounded, network(1, 8), quadratic_cost, copies(1), 250, 0.05, 0.8017553),
    "30 copies, quadratic": (unbounded, network(30, 32), quadratic_cost, copies(30), 150, 0.02, 30 * 0.8017553),
    "30 copies, speed up to 2": (bounded(2), network(30, 32), linear_cost, copies(30), 600, 0.03, 30 * 1.5),
    "K = 20, constant": (constant, np.log(START), linear_cost, feeder(20), 40, 0.03),
    "K = 20, linear": (linear, {"level": START, "linear": np.eye(21)}, linear_cost, feeder(20), 300, 0.04),
    "K = 20, network": (bounded(10), network(21, 32), linear_cost, feeder(20), 200, 0.03),
}
chosen = run.options.cases or list(CASES)[: 1 if run.quick else None]
run.save([learn(name, *CASES[name]) for name in chosen])
