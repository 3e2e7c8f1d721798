"""A sweep of 256 models with d = 10, beside a loop over `estimate`."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment, peak_megabytes, timed

run = Experiment("sweep_speed", __doc__)
side = 2 if run.quick else 16
points = [{"beta": b, "rho": r} for b in np.linspace(0.6, 0.9, side) for r in np.linspace(-0.05, 0.05, side)]


def build(beta, rho):
    return jaxrbm.families.symmetric(10, beta, rho)


jaxrbm.sweep(build, points[:: max(1, side // 2)])  # compiles, and fills every slot for a live job
few_megabytes = peak_megabytes()
seconds, _ = timed(jaxrbm.sweep, build, points)
row = {"points": len(points), "seconds": seconds, "megabytes_after_32": few_megabytes, "megabytes": peak_megabytes()}
loop, _ = timed(lambda: [jaxrbm.estimate(build(**point), seed=seed) for seed, point in enumerate(points)])
run.save([row | {"loop_seconds": loop, "faster_than_loop": loop / seconds}])
