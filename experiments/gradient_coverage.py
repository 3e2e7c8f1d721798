"""How often the intervals of a gradient hold the derivative of the exact formula."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support.common import Experiment
from jaxrbm import RBM, families

LINE = np.array([[1.0, 0.0], [-1.0, 1.0]])


def second(y):
    return y[1]


# Each case is build, f, the exact expectation, and the parameters.
CASES = {
    "symmetric: reflection, covariance": (
        lambda p: families.symmetric(2, *p),
        second,
        lambda p: families.symmetric_mean(2, *p),
        [0.8, -0.2],
    ),
    "product form: drift, variance, routing": (
        lambda p: families.skew_symmetric(
            jnp.array([p[0], -0.5]), jnp.array([1, p[1]]), jnp.eye(2) - p[2] * jnp.eye(2, k=-1)
        ),
        second,
        lambda p: p[1] / (2 * (0.5 - p[0] * p[2])),
        [-1.0, 1.5, 0.6],
    ),
    "Harrison's tandem: speed, variance": (
        lambda p: RBM(p[0] * jnp.array([-1, 0]), p[1] * jnp.eye(2), LINE),
        second,
        lambda p: 0.75 * p[1] / p[0],
        [1.0, 1.0],
    ),
    "no variance at station 2: both margins": (
        lambda p: RBM(-LINE @ p, factor=[[1], [0]], reflection=LINE),
        second,
        lambda p: 0.5 / p[1] - 0.5 / p[0],
        [1.0, 0.5],
    ),
    "tail of Dai and Zhang's line: speed, threshold": (
        lambda p: RBM(-p[0] * jnp.ones(2), LINE + LINE.T, LINE),
        lambda y, p: y.sum() > p[1],
        lambda p: 1 - (1 - jnp.exp(-p[0] * p[1])) ** 2,
        [1.0, 2.0],
    ),
    "hard symmetric: reflection, covariance": (
        lambda p: families.symmetric(2, *p),
        second,
        lambda p: families.symmetric_mean(2, *p),
        [0.4, 0.5],
    ),
}

run = Experiment("gradient_coverage", __doc__)
seeds, rows = 2 if run.quick else 100, []
for name, (build, f, exact, params) in list(CASES.items())[: 1 if run.quick else None]:
    rtol = 0.2 if "hard" in name else 0.1  # the hard model takes many seconds a run at 0.1
    truth = np.asarray(jax.grad(exact)(jnp.array(params)))
    runs = [jaxrbm.gradient(build, np.array(params), f, rtol=rtol, seed=seed) for seed in range(seeds)]
    covered = np.array([(g.gradient_low <= truth) & (truth <= g.gradient_high) for g in runs])
    errors = np.array([g.gradient - truth for g in runs]) / np.abs(truth).max()
    row = {"model": name, "rtol": rtol, "coverage": covered.mean(), "worst_component": covered.mean(axis=0).min()}
    rows.append(row | {"converged": np.mean([g.converged for g in runs]), "rmse": np.sqrt(np.mean(errors**2))})
    run.save(rows, seeds=seeds, pooled=np.mean([row["coverage"] for row in rows]))
