"""Runs a job with a checkpoint: what identifies the job in the file, and how it goes on from there."""

import os
from collections.abc import Callable
from typing import TypeVar

from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.question import StoredQuestion
from jaxrbm.estimators.problems.identifying import fingerprint_of, identity_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.execution.saving import Saver
from jaxrbm.execution.stops import Stop
from jaxrbm.identity import Identity
from jaxrbm.shapes import Stored
from jaxrbm.storage import CHECKPOINT_VERSION, OtherJob

FilePath = str | os.PathLike[str]
Subject = TypeVar("Subject")
Answer = TypeVar("Answer")


def solve(
    job: Job,
    driver: Driver,
    checkpoint: FilePath | None,
    kind: str = "estimate",
    more_identity: Callable[[], Identity] | None = None,
) -> Stop:
    """Run a job, from its checkpoint if it has one. Returns why it ended, or why it was left unfinished.

    Args:
        kind: what the checkpoint calls the job.
        more_identity: gives what tells the job from another, beyond its problem and its question's settings.
    """
    question = job.asked
    assert isinstance(question, StoredQuestion)

    def identity() -> Identity:
        own = identity_of(job.problem, *question.identity_settings())
        return own if more_identity is None else own.joined(more_identity())

    def fingerprint() -> str:
        return fingerprint_of(job.problem, *question.identity_settings())

    store = SharedCheckpoint(checkpoint, kind, identity, fingerprint)
    with store.opened() as stored:
        if stored is not None:
            restore(job, stored)
            if stored["version"] < CHECKPOINT_VERSION:
                from jaxrbm import legacy

                if not legacy.agrees_with_replay(job):
                    raise OtherJob.at(checkpoint, kind)
        saver = Saver(store, lambda: job.state.to_dict())
        cut = driver.attempt(job, saver)
        return job.ending(cut)


def restore(job: Job, stored: Stored) -> None:
    """Give a job the state that a checkpoint holds for it."""
    assert isinstance(job.asked, StoredQuestion)
    if "cause" not in stored:
        from jaxrbm import legacy

        stored = legacy.upgraded_state(stored)
    job.state = job.asked.restored(stored)


def in_either_form(run: Callable[[Subject], Answer], subject: Subject) -> Answer:
    """`run(subject)`, for a model or a sweep. If its checkpoint is another job's, earlier forms of it are tried."""
    try:
        return run(subject)
    except OtherJob as mismatch:
        from jaxrbm import legacy

        return legacy.run_in_earlier_form(run, subject, mismatch)
