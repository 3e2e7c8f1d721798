"""The paper's second experiment: mean square error against d, at epsilon 0.05 and gamma 0.05."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment, panels
from jaxrbm import families

run = Experiment("paper_mse", __doc__)
dims, replications = ([10], 8) if run.quick else (list(range(10, 201, 10)), 250)
table = jaxrbm.sweep(
    families.symmetric,
    {"dim": dims},
    lambda y: y[0],
    replications=replications,
    method=jaxrbm.RandomizedMLMC(epsilon=0.05, gamma=0.05),
    checkpoint=run.checkpoint,
)
errors = table["value"].reshape(len(dims), replications) - np.array([[families.symmetric_mean(d)] for d in dims])
mse, band = np.mean(errors**2, axis=1), 1.96 * np.std(errors**2, axis=1, ddof=1) / np.sqrt(replications)
variance, bias = errors.var(axis=1, ddof=1), errors.mean(axis=1)

figure, ax = panels()
ax.fill_between(dims, mse - band, mse + band, alpha=0.3)
ax.plot(dims, mse, "o-", label="MSE, with its 95% band")
ax.plot(dims, variance, ".-", label="variance alone")
ax.axhline(0.05**2, color="k", linestyle="--", label="target")
ax.axhline(5e-4, color="k", linestyle=":", label="the paper's figure")
ax.set(xlabel="d", ylabel="mean square error", ylim=(0, 0.0034))
ax.legend(ncols=2)
rows = [dict(zip(("dim", "mse", "band", "variance", "bias"), row)) for row in zip(dims, mse, band, variance, bias)]
run.save(rows, figure, replications=replications, mse=mse.mean(), variance=variance.mean(), bias=bias.mean())
