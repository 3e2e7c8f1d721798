"""Finite times: how often the intervals hold, and the cost beside the paper's step. Also the law of the draws."""

import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxrbm
from experiments.support.common import Experiment, timed
from experiments.support.exact_models import harrison_sum_tail, transient_mean, transient_slopes
from jaxrbm import families

run = Experiment("transients", __doc__)
seeds, rows = 2 if run.quick else 200, []


def first(y):
    return y[0]


def one_station(point):
    return jaxrbm.RBM(point[1:2], point[2] * jnp.eye(1), steady=False)


def start_of(point):
    return point[:1]


def record(**row):
    rows.append(row)
    print(row, flush=True)


# A line of 20 from empty. The paper's step is timed at a coarse step, and extrapolated to the same half-width.
d, horizon = 20, 5.0
line = jaxrbm.RBM(-np.eye(d)[0], np.eye(d), np.eye(d) - np.eye(d, k=-1))
jaxrbm.estimate(line, jnp.sum, at=horizon, rtol=0.1)  # compiles
for rtol in (0.02,) if run.quick else (0.02, 0.01, 0.005, 0.0025, 0.00125):
    seconds, found = timed(jaxrbm.estimate, line, jnp.sum, at=horizon, rtol=rtol)
    record(case="line of 20", rtol=rtol, value=found.value, gaussians=found.gaussians, seconds=seconds)
steps, paths = 1000, 64 if run.quick else 2048
plain = {"horizon": horizon, "step": horizon / steps, "paths": paths, "scheme": "grid", "every": steps, "iterations": 3}
jaxrbm.simulate(line, **plain).Y.block_until_ready()
seconds, drawn = timed(jaxrbm.simulate, line, **plain)
totals, half = np.asarray(drawn.Y[:, -1].sum(axis=1)), 0.005 * found.value / 2  # for its bias, and for its noise
finer, more = ((found.value - totals.mean()) / half) ** 2, (1.96 * totals.std() / half) ** 2 / paths
record(case="the paper's step, extrapolated", rtol=0.005, value=totals.mean(), seconds=seconds * finer * more)

draws = 100 if run.quick else 10_000
loads = np.linspace(0.5, 0.95, 6)
net = jaxrbm.Network(np.eye(6)[0], loads, np.eye(6, k=1))
for case, model, marginals in (
    ("Jackson line", net, lambda y: zip(y.T, (scipy.stats.expon(0, m).cdf for m in loads / (1 - loads)))),
    ("Harrison's sum", families.harrison_tandem(), lambda y: [(y.sum(axis=1), lambda x: 1 - harrison_sum_tail(x))]),
    ("box", jaxrbm.RBM([-0.5], [[1.0]], upper=2.0), lambda y: [(y[:, 0], scipy.stats.truncexpon(2.0).cdf)]),
):
    drawn = jaxrbm.sample(model, draws)
    distance = max(scipy.stats.kstest(*pair).statistic for pair in marginals(drawn.Y))
    record(case=f"draws, {case}", distance=distance, bias=drawn.bias.max(), seconds=drawn.seconds)

# The relaxation time is 2. The means get every seed in each case, and the gradients share the seeds out.
times = 2 * np.geomspace(1e-3, 100, 6)
cases = [np.array([start, drift, 1.0]) for start in (0, 10) for drift in (-1, 1)]
for number, point in enumerate(cases[:seeds]):
    means, slopes = [transient_mean(t, *point) for t in times], np.array([transient_slopes(t, point) for t in times])
    values = [
        jaxrbm.estimate(one_station(point), first, at=times, y0=point[0], rtol=0.03, seed=s) for s in range(seeds)
    ]
    gradients = [
        jaxrbm.gradient(one_station, point, first, at=times, y0=start_of, rtol=0.1, seed=s)
        for s in range(number, seeds, len(cases))
    ]
    held = np.array([(r.low <= means) & (means <= r.high) for r in values])
    room = 1e-6  # for the differences that give the exact slopes
    slopes_held = np.array([(g.gradient_low - room <= slopes) & (slopes <= g.gradient_high + room) for g in gradients])
    record(
        case=f"start {point[0]:g}, drift {point[1]:g}",
        coverage=held.mean(),
        worst_time=held.mean(axis=0).min(),
        gradient_coverage=slopes_held.mean(),
        worst_slope=slopes_held.mean(axis=0).min(),
        converged=np.mean([r.converged for r in values + gradients]),
    )
run.save(rows)
