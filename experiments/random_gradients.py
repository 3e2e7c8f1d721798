"""Random models and functions whose gradients are known, and how often the intervals of `gradient` hold them.

In each model one score of the state has a known density, and f is a function of that score or of its face's push.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from jaxrbm import RBM, ControlledRBM, families

# The parameters are a speed, a variance, a number that shapes the model, and a threshold.
RANGES = np.array([[0.5, 2.0], [0.5, 2.0], [0.2, 0.8], [0.1, 0.9]])


def product_form(back):
    def build(p):
        reflection = jnp.array([[1, back], [-p[2], 1]])
        return families.skew_symmetric(-reflection @ jnp.array([1.0, p[0]]), jnp.array([1.0, p[1]]), reflection)

    return build


def singular(p):
    line = jnp.array([[1.0, 0], [-1, 1]])
    return RBM(-line @ (p[0] * jnp.array([1 + 2 * p[2], 1])), factor=jnp.sqrt(p[1]) * jnp.eye(2, 1), reflection=line)


def box(p):
    return RBM(-p[:1], p[1] * jnp.eye(1), upper=1 + p[2])


def controlled(p):
    return ControlledRBM(lambda y, p: -p[0] - 2 * p[2] * y, p, covariance=p[1] * jnp.eye(1))


def last(y):
    return y[-1]


# Each has its build, its score, the end of the score's range, and the drift's integral from 0.
MODELS = {
    "orthant": (product_form(-0.3), last, lambda p: 30.0, lambda x, p: p[0] * x),
    "both signs": (product_form(0.5), last, lambda p: 30.0, lambda x, p: p[0] * x),
    "singular": (singular, jnp.sum, lambda p: 30.0, lambda x, p: p[0] * x),
    "box": (box, last, lambda p: 1 + p[2], lambda x, p: p[0] * x),
    "controlled": (controlled, last, lambda p: 30.0, lambda x, p: p[0] * x + p[2] * x**2),
}
FUNCTIONS = {
    "smooth": lambda x, p: x**2 + jnp.sin(x - p[3]),
    "kinked": lambda x, p: jnp.abs(x - p[3]),
    "event": lambda x, p: x > p[3],
    "push": None,
}


def exact(model, function, p):
    """E f by quadrature, on pieces that end at the threshold."""
    _, _, end, potential = MODELS[model]
    nodes, weights = np.polynomial.legendre.leggauss(200)
    ends = jnp.array([[0, p[3]], [p[3], end(p)]])
    x = ends.mean(axis=1)[:, None] + jnp.diff(ends) / 2 * nodes
    mass = jnp.diff(ends) / 2 * weights * jnp.exp(-2 * potential(x, p) / p[1])
    if function == "push":  # the rate at a face is half the variance times the density there
        return (p[3] * p[1] / 2 + jnp.sum(mass * x)) / mass.sum()
    return jnp.sum(mass * FUNCTIONS[function](x, p)) / mass.sum()


def trial(seed, rtol=0.05):
    """The errors of one drawn gradient, in half-widths."""
    model, function = list(MODELS)[seed % 5], list(FUNCTIONS)[seed % 4]
    build, score, *_ = MODELS[model]
    p = np.random.default_rng(seed).uniform(*RANGES.T)

    def plain(y, p):
        return FUNCTIONS[function](score(y), p)

    def with_push(y, p, *, pushes):
        return score(y) + p[3] * pushes.lower[-1]

    g = jaxrbm.gradient(build, p, with_push if function == "push" else plain, rtol=rtol, seed=seed, max_seconds=60)
    truth = np.asarray(jax.grad(lambda p: exact(model, function, p))(jnp.asarray(p)))
    errors = np.abs(g.gradient - truth) / ((g.gradient_high - g.gradient_low) / 2 + 1e-5)
    return {"model": model, "f": function, "converged": g.converged, "reason": g.reason, "errors": errors}


if __name__ == "__main__":
    from experiments.support.common import Experiment

    run = Experiment("random_gradients", __doc__)
    trials, rows = [trial(seed, 0.1) for seed in range(2 if run.quick else 200)], []
    for key in ("model", "f"):
        for name in dict.fromkeys(t[key] for t in trials):
            own = [t for t in trials if t[key] == name]
            errors = np.array([t["errors"] for t in own if t["converged"]])
            rows.append(
                {key: name, "converged": len(errors) / len(own), "held": np.mean(errors <= 1), "worst": errors.max()}
            )
    errors = np.array([t["errors"] for t in trials if t["converged"]])
    reasons = sorted({t["reason"] for t in trials})
    run.save(rows, converged=len(errors), held=np.mean(errors <= 1), worst=errors.max(), reasons=reasons)
