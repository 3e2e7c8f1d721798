"""Both estimators beside the C baseline and plain NumPy, in one run. It needs gcc with OpenMP."""

import os
import subprocess
import sys
import tempfile

import numpy as np

import jaxrbm
from experiments.support import numpy_baseline
from experiments.support.common import Experiment, compile_c, peak_megabytes, timed
from experiments.support.exact_models import symmetric, tandem
from jaxrbm import RandomizedMLMC, families

run = Experiment("benchmark", __doc__)
dims, epsilon, seeds, runs = ([10], 0.05, 2, 1) if run.quick else ([10, 50, 200], 0.01, 10, 5)
largest, rows = dims[-1], []

folder = tempfile.TemporaryDirectory()
program = compile_c("algorithm1", folder.name)


def in_c(d):
    line = subprocess.check_output([program, str(d), str(epsilon), "0"], text=True)
    return dict(zip(("value", "gaussians", "seconds"), map(float, line.split())))


baseline = in_c(largest)


def paper(model, target):
    jaxrbm.estimate(model, lambda y: y[0], method=RandomizedMLMC(0.3))  # compiles
    return jaxrbm.estimate(model, lambda y: y[0], method=RandomizedMLMC(target))


def per_gaussian(name, value, gaussians, seconds):
    ratio = seconds / gaussians / (baseline["seconds"] / baseline["gaussians"])
    rows.append(
        {
            "run": name,
            "value": value,
            "seconds": seconds,
            "ns_per_gaussian": 1e9 * seconds / gaussians,
            "times_c": ratio,
        }
    )
    print(rows[-1], flush=True)


per_gaussian("C, dense", **baseline)
for form, model in (
    ("low rank", families.symmetric(largest)),
    ("dense", families.symmetric(largest).dense()),
):
    result = paper(model, epsilon)
    per_gaussian(f"paper, {form}", result.value, result.gaussians, result.seconds)
megabytes = peak_megabytes()
seconds, outcome = timed(numpy_baseline.algorithm1, largest, 0.05, 0)
per_gaussian("NumPy, dense, epsilon 0.05", *outcome, seconds)

# The C program has one family, so the other models are set against this library's Algorithm 1.
cases = [(f"symmetric, d = {d}", *symmetric(d), lambda d=d: in_c(d)["seconds"]) for d in dims]
for name, (model, truth) in {
    "Harrison's tandem": tandem(),
    "hard symmetric": symmetric(10, 0.2, 0.5),
}.items():
    cases.append((name, model, truth, lambda model=model: paper(model, epsilon).seconds))
for name, model, truth, rival in cases:
    model, rival_seconds, seconds, errors = model.dense(), [], [], []
    jaxrbm.estimate(model, rtol=0, atol=0.1)  # compiles
    for number in range(runs):  # the two take turns, since the machine's speed drifts
        rival_seconds.append(rival())
        # A fresh model each time, so that its checks are counted.
        timings = [
            timed(lambda m=model, s=seed: jaxrbm.estimate(m.replace(), rtol=0, atol=0.016, seed=s))
            for seed in range(number * seeds, (number + 1) * seeds)
        ]
        seconds.append(np.mean([took for took, _ in timings]))
        errors += [result.value - truth for _, result in timings]
    sooner = np.divide(rival_seconds, seconds)
    rows.append(
        {
            "run": f"default, {name}",
            "seconds": np.median(seconds),
            "rmse": np.sqrt(np.mean(np.square(errors))),
            "rival_seconds": np.median(rival_seconds),
            "sooner": np.median(sooner),
            "each_run": np.sort(sooner).round().tolist(),
        }
    )
    print(rows[-1], flush=True)
folder.cleanup()


def fresh_process(code):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    return min(timed(subprocess.check_call, [sys.executable, "-c", code], env=environment)[0] for _ in range(2))


small_scan = fresh_process("import jax; jax.lax.scan(lambda c, _: (c + 1, c), 0.0, length=9)[0].block_until_ready()")
first_call = fresh_process(
    f"import jaxrbm; jaxrbm.estimate(jaxrbm.families.symmetric({largest}).dense(), rtol=0, atol=0.016)"
)
run.save(
    rows,
    paper_megabytes=megabytes,
    small_scan=small_scan,
    first_call=first_call,
    first_call_ratio=first_call / small_scan,
)
