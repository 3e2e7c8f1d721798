"""The entry point to sweeps."""

import warnings
from collections.abc import Callable

import numpy as np

from jaxrbm.errors import AccuracyWarning, real, whole
from jaxrbm.estimators.checkpoints import FilePath, in_either_form
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.tolerance import check_tolerance
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.runner import Runner
from jaxrbm.execution.saving import Saver
from jaxrbm.identity import Identity
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, PyTree, UserFunction
from jaxrbm.storage import CHECKPOINT_VERSION, OtherJob
from jaxrbm.sweeps.grid import Grid, parse_shard
from jaxrbm.sweeps.result import SweepResult
from jaxrbm.sweeps.shard import Shard
from jaxrbm.sweeps.spec import Spec


def sweep(
    build: Build,
    grid: PyTree,
    f: UserFunction | None = None,
    *,
    at: Numbers | None = None,
    y0: Start | None = None,
    replications: int = 1,
    rtol: Accuracy = 0.01,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | Callable[..., Method] | None = None,
    common_random_numbers: bool = False,
    max_gaussians: float | None = None,
    shard: str | tuple[int, int] | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Estimate E f(Y) at every point of a grid. A bad point becomes a row with its reason.

    Args:
        build: makes a point's `RBM` or `Network`. It is given the parameters that it names.
        grid: a dict of lists, for every combination, or a list of dicts, one for each point.
        f: a function of the state, or of the state and the point's model.
        replications: independent estimates at each point.
        method: a method, or a function of the parameters that it names that gives one.
        common_random_numbers: give all points of a replication the same noise.
        max_gaussians: stop a point that has used this many, and report it as not converged.
        shard: "I/N" or (I, N), to run every N-th job from the I-th, counted from 0.
        checkpoint: a file in which to keep the work, so that the same call resumes it.

    The other arguments are those of `estimate`, which gives a row's numbers from the row's `seed`.
    On Ctrl-C the finished rows are returned.

    Examples:
        >>> from jaxrbm import families
        >>> table = sweep(families.one_dimensional, {"drift": [-1.0, 1.0]})
        >>> table["converged"].tolist()
        [True, False]
        >>> table["reason"].tolist()[1].startswith("the model is unstable")
        True
    """
    if not isinstance(rtol, dict) and not isinstance(atol, dict):
        rtol, atol = check_tolerance(rtol, atol).plain()
    spec = Spec(
        build=build,
        grid=Grid(grid),
        f=f,
        replications=whole("replications", replications),
        rtol=rtol,
        atol=atol,
        words=noise.host_seed(seed),
        method=method,
        common_random_numbers=bool(common_random_numbers),
        max_gaussians=np.inf if max_gaussians is None else real("max_gaussians", max_gaussians, above=0),
        at=at,
        y0=y0,
    )
    index, count = parse_shard(shard)
    return in_either_form(lambda form: _run(form, index, count, checkpoint, progress), spec)


def _run(spec: Spec, index: int, count: int, checkpoint: FilePath | None, progress: bool | None) -> SweepResult:
    """Run shard `index` of `count`, from its checkpoint if it has one."""
    name = f"{index}/{count}"
    store = SharedCheckpoint(
        checkpoint,
        "sweep",
        identity=lambda: spec.identity().joined(Identity(name)),
        fingerprint=lambda: f"{spec.fingerprint()} {name}",
    )
    with store.opened() as stored, Driver(progress=False) as driver, Runner(shared=False) as runner:
        shard = Shard(spec, range(index, spec.jobs, count), runner.jobs, stored)
        if stored and stored["version"] < CHECKPOINT_VERSION:
            from jaxrbm import legacy

            if not legacy.shard_agrees_with_replay(shard):
                raise OtherJob.at(checkpoint, "sweep")
        saver = Saver(store, shard.to_dict)
        with progress_bar(progress, total=shard.total, initial=shard.finished, unit="job") as bar:
            shard.bar = bar
            try:
                saver.save()
                driver.run(shard, runner, saver)
            except HALTS as halt:
                driver.stop_for(halt)  # raises again where the other processes cannot be told
                message = f"the sweep was interrupted with {shard.finished} of {shard.total} jobs finished"
                warnings.warn(message, AccuracyWarning, stacklevel=5)
        saver.save()
    records = sorted(shard.records, key=lambda record: record["job"])
    return SweepResult(
        records=records, runs=shard.runs, jobs=spec.jobs, fingerprint=spec.fingerprint(), identity=spec.identity()
    )
