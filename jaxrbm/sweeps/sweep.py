"""The entry point to sweeps."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, real, whole
from jaxrbm.estimators.checkpoints import FilePath, in_either_form
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.tolerance import check_tolerance
from jaxrbm.estimators.problems.when import When
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.runner import Runner
from jaxrbm.execution.saving import Saver
from jaxrbm.identity import Identity
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, Document, PyTree, Stored, UserFunction
from jaxrbm.storage import CHECKPOINT_VERSION, SWEEP_CHECKPOINT_VERSION, OtherJob
from jaxrbm.sweeps.derivatives import Gradients
from jaxrbm.sweeps.grid import Grid, parse_shard
from jaxrbm.sweeps.marks import Marks
from jaxrbm.sweeps.means import Means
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
    discount: float | None = None,
    cumulative: bool = False,
    gradient: str | Sequence[str] | None = None,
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
        grid: a dict of lists, for every combination, or a list of dicts or a DataFrame, with one for each point.
        f: a function of the state, or of the state and the point's model.
        gradient: parameters to differentiate by. "speed" adds the columns `d_speed`, `d_speed_low` and
            `d_speed_high`. Each point is then a call of `gradient`, whose tolerance covers the derivatives too.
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
        when=When(at, y0, discount, cumulative),
        gradient=_names(gradient),
    )
    index, count = parse_shard(shard)
    return in_either_form(lambda form: _run(form, index, count, checkpoint, progress), spec)


def _names(gradient: PyTree) -> tuple[str, ...]:
    """The parameters that `gradient` names."""
    if gradient is None:
        return ()
    if isinstance(gradient, str):
        return (gradient,)
    if not isinstance(gradient, list | tuple) or not all(isinstance(name, str) for name in gradient):
        raise InputError(f"gradient must be a list of names of parameters, not {gradient!r}")
    return tuple(gradient)


def _run(spec: Spec, index: int, count: int, checkpoint: FilePath | None, progress: bool | None) -> SweepResult:
    """Run shard `index` of `count`, from its checkpoint if it has one."""
    name = f"{index}/{count}"
    marks = Marks(spec)
    means = Gradients(spec, marks.probes) if spec.gradient else Means(spec)
    store = SharedCheckpoint(
        checkpoint,
        "sweep",
        identity=lambda: marks.outline.joined(Identity(name)),
        fingerprint=lambda: f"{marks.fingerprint} {name}",
        earlier_identity=lambda: marks.whole.joined(Identity(name)),
    )
    with store.opened() as stored, Driver(progress=False) as driver, Runner(shared=False) as runner:
        shard = Shard(means, range(index, spec.jobs, count), runner.jobs, marks.probes, store.wanted)
        if stored and not _resume(shard, stored):
            raise OtherJob.at(checkpoint, "sweep")
        # The other shards of a sweep that an earlier release began may have ended under it.
        is_old = stored is not None and (stored["version"] < SWEEP_CHECKPOINT_VERSION or stored["is_old"])

        def state() -> Document:
            return shard.to_dict() | {"is_old": is_old}

        _work_through(shard, driver, runner, Saver(store, state), progress)
    further = marks.further(is_shard=count > 1, is_old=is_old)
    return SweepResult(
        records=shard.records,
        runs=shard.runs,
        jobs=spec.jobs,
        fingerprint=marks.fingerprint if "whole" in further else marks.outline.exact,
        marks={"outline": marks.outline} | further,
        differentiated=spec.gradient,
    )


def _resume(shard: Shard, stored: Stored) -> bool:
    """Give a shard the work in a checkpoint of any version. Returns whether that is this shard's."""
    if stored["version"] == SWEEP_CHECKPOINT_VERSION:
        return shard.resume(stored)
    from jaxrbm import legacy

    if not shard.resume(legacy.upgraded_shard(stored)):
        return False
    return stored["version"] == CHECKPOINT_VERSION or legacy.shard_agrees_with_replay(shard)


def _work_through(shard: Shard, driver: Driver, runner: Runner, saver: Saver, progress: bool | None) -> None:
    """Run a shard until it ends or is interrupted, and save it."""
    with progress_bar(progress, total=shard.total, initial=len(shard.finished), unit="job") as bar:

        def after_each_job() -> None:
            bar.update()
            if shard.spec.gradient:  # its checks and its differences run between two rounds, and may be long
                saver.save_if_due()

        shard.after_each_job = after_each_job
        try:
            saver.save()
            driver.run(shard, runner, saver)
        except HALTS as halt:
            driver.stop_for(halt)  # raises again where the other processes cannot be told
            message = f"the sweep was interrupted with {len(shard.finished)} of {shard.total} jobs finished"
            warnings.warn(message, AccuracyWarning, stacklevel=6)
    saver.save()
