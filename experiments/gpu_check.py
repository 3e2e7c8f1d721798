"""What some jobs ask of an A100 and a T4, as counts. `make gpu-check` runs this in an environment of its own."""

from experiments.support import gpu_counts  # isort: skip

import sys

import numpy as np

import jaxrbm
from experiments.support import bounded_models
from experiments.support.common import ROOT, Experiment
from experiments.support.exact_diffusions import CASES
from jaxrbm import families

EXAMPLES = ROOT / "examples"
TRIANGLE = CASES["oblique triangle"]
GRID = {"beta": np.linspace(0.6, 0.9, 16), "rho": np.linspace(-0.05, 0.05, 16)}

# Each job with the most launches that it may take, if that is limited.
JOBS = {
    "factory": (lambda: jaxrbm.analyze(jaxrbm.load(EXAMPLES / "factory.toml"), simulate=False), 30_000),
    "bursty": (lambda: jaxrbm.analyze(jaxrbm.load(EXAMPLES / "bursty_line.json"), rtol=0.02, simulate=False), 100_000),
    "dense": (lambda: jaxrbm.estimate(families.symmetric(200).dense(), rtol=0, atol=0.016), 10_000),
    "gradient": (lambda: jaxrbm.gradient(families.harrison_tandem(), lambda y: y[1], rtol=0.1), 100_000),
    "sweep": (lambda: jaxrbm.sweep(lambda beta, rho: families.symmetric(10, beta, rho), GRID), 50_000),
    "box": (lambda: jaxrbm.push_rates(bounded_models.dai_harrison(2.0)[0], rtol=0.02), None),
    "controlled": (lambda: jaxrbm.gradient(bounded_models.abandonment()[0], lambda y: y[0], rtol=0.1), None),
    "tail": (lambda: jaxrbm.tail_probability(families.harrison_tandem(), 10, rtol=0.2), None),
    "transient": (lambda: jaxrbm.estimate(families.harrison_tandem(), at=[1, 5, 20], y0=[5, 0]), None),
    "sample": (lambda: jaxrbm.sample(families.harrison_tandem(), 10_000), None),
    "polyhedron": (lambda: jaxrbm.estimate(TRIANGLE.model, TRIANGLE.f, rtol=0.02), None),
    "faces' gradient": (lambda: jaxrbm.gradient(TRIANGLE.build, TRIANGLE.params, TRIANGLE.f, rtol=0.1), None),
    "noise": (lambda: jaxrbm.estimate(CASES["gamma, shape 3"].model, rtol=0.02), None),
    "discounted": (lambda: jaxrbm.estimate(families.harrison_tandem(), discount=0.2, y0=[5, 0], rtol=0.02), None),
    "passage": (lambda: jaxrbm.first_passage(families.harrison_tandem(), lambda y: y[1], 2.0, rtol=0.05), None),
}
# Loops whose end the host must see. A polyhedron's set-up has two, in each search for its centre.
HOST_CHECKS = {"polyhedron": 4, "faces' gradient": 8}

run = Experiment(
    "gpu_check", __doc__, jobs={"nargs": "+", "choices": JOBS}, gpus={"nargs": "+", "choices": gpu_counts.GPUS}
)
rows = []
for name in run.options.jobs or list(JOBS)[: 1 if run.quick else None]:
    job, limit = JOBS[name]
    gpu_counts.calls.clear()
    job()
    for gpu in run.options.gpus or gpu_counts.GPUS:
        rows.append({"job": name, "gpu": gpu, "limit": limit} | gpu_counts.cost(gpu))
        print(rows[-1], flush=True)
run.save(rows)
waits_for_host = any(row["host_checks"] > HOST_CHECKS.get(row["job"], 0) for row in rows)
launches_too_often = any(row["launches"] > (row["limit"] or np.inf) for row in rows)
sys.exit(waits_for_host or launches_too_often)
