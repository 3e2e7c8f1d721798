"""The cost of tails as they get rarer, a rare quantile and gradient, and the forecast of a job's length."""

import time
from unittest import mock

import numpy as np
import scipy.stats

import jaxrbm
from experiments.support.common import Experiment
from experiments.support.exact_models import line
from jaxrbm import families
from jaxrbm.execution.progress import Forecast

# P(S > t) on Harrison's tandem, by integrating its density. Beyond t = 5 it is 1.4142 exp(-t) to four digits.
TANDEM_TAILS = {7.25: 1.41421 * np.exp(-7.25), 10: 6.4204953e-05, 15: 4.3261120e-07, 20: 2.9149114e-09}
TANDEM_TAILS[21] = 1.41421 * np.exp(-21)

run = Experiment("tails", __doc__)
rows, update = [], Forecast.update


def measure(name, truth, function, *arguments, **options):
    """Beside the result: the worst factor by which a forecast of the time missed, after the first two seconds."""
    forecasts, began = [], time.monotonic()

    def watched(self, work, remaining, rate, is_foreseen):
        now = time.monotonic() - began
        forecasts.extend([now + remaining() / rate] if now > 2 and rate and is_foreseen else [])
        update(self, work, remaining, rate, is_foreseen)

    with mock.patch.object(Forecast, "update", watched):
        result = function(*arguments, **options)
    value, low, high = result.value, result.low, result.high
    if function is jaxrbm.gradient:
        value, low, high = result.gradient, result.gradient_low, result.gradient_high
    row = {"case": name, "exact": np.min(truth), "worst_error": np.abs(value / truth - 1).max()}
    row |= {"covered": np.all((low <= truth) & (truth <= high)), "converged": result.converged}
    row |= {"gaussians": result.gaussians, "seconds": result.seconds}
    if forecasts and function is jaxrbm.tail_probability:
        row["forecast_factors"] = (np.percentile(forecasts, [0, 50, 100]) / result.seconds).round(2).tolist()
    rows.append(row)
    print(row, flush=True)


def queue(speed_and_variance):
    """One queue, which is exponential at the rate 2 speed / variance."""
    speed, variance = speed_and_variance
    return jaxrbm.RBM(-speed[None], variance[None, None])


tandem = families.harrison_tandem()
for t, truth in list(TANDEM_TAILS.items())[: 1 if run.quick else None]:
    measure(f"tandem, S > {t}", truth, jaxrbm.tail_probability, tandem, t, rtol=0.05)
if not run.quick:
    for thresholds, rtol in (([3, 5, 8, 10], 0.05), (20, 0.1)):
        truth, model = families.dai_zhang_tail(30, thresholds), families.dai_zhang(30)
        measure(f"line of 30, S > {thresholds}", truth, jaxrbm.tail_probability, model, thresholds, rtol=rtol)
    model, means = line([0.8, 0.9, 0.7])
    measure("Jackson, 1 - 1e-6 quantile", means[1] * np.log(1e6), jaxrbm.quantiles, model, 1 - 1e-6, station=1)
    spring = jaxrbm.ControlledRBM(lambda y, _: -y, None, [[2.0]])
    measure("a linear drift, Y > 6", 2 * scipy.stats.norm.sf(6), jaxrbm.tail_probability, spring, 6.0, rtol=0.1)
    slopes = 16 * np.exp(-16) * np.array([-1, 1])
    measure("the gradient of Y > 8", slopes, jaxrbm.gradient, queue, np.ones(2), lambda y: y[0] > 8, rtol=0.1)
    # Jackson lines with one station at a load of 0.97. The tail is at a load of 0.5, where the mean is 1.
    for d, slow, quick, back in ((6, 1, 3, {}), (12, 1, 7, {(9, 0): 0.2, (5, 4): 0.3}), (12, 10, 3, {(11, 2): 0.3})):
        routing, loads = np.eye(d, k=1), np.full(d, 0.7)
        for (origin, target), share in back.items():
            routing[origin] *= 1 - share
            routing[origin, target] = share
        loads[[slow, quick]] = 0.97, 0.5
        flow = np.linalg.solve(np.eye(d) - routing.T, np.eye(d)[0])
        model = jaxrbm.Network(np.eye(d)[0], loads / flow, routing).to_rbm()
        name = f"{d} stations, {len(back)} loops, beside a bottleneck"
        measure(name, np.exp(-12), jaxrbm.tail_probability, model, 12.0, station=quick, rtol=0.1, max_seconds=60)
run.save(rows)
