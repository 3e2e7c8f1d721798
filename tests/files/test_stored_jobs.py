"""Checkpoints that earlier releases wrote, of every kind of job, finished and half done."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxrbm
from jaxrbm import storage
from tests.files.stored_jobs import JOBS, TANDEM, numbers, pools
from tests.helpers import Ledger, batches_in, finish, start

STORED = Path(__file__).parent / "stored"
CHECKPOINTS = sorted(STORED.glob("v*/jobs/*.checkpoint"))


def copy(path, folder):
    return Path(shutil.copy(path, folder))


def drawn(path):
    """The Gaussians that a checkpoint's job has used, or the steps of a search."""
    state = storage.unpack(path.read_bytes())["state"]
    if "history" in state:
        return len(state["history"])
    if "finished" in state:
        return state["finished"]["jobs"]["gaussians"].sum()
    return state.get("gaussians") or sum({row["job"]: row["gaussians"] for row in state.get("records", [])}.values())


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_checkpoint_opens_whole(path, tmp_path):
    name, progress = path.stem.split(".")
    then = np.array(json.loads((path.parent / "results.json").read_text())[name], float)
    own = copy(path, tmp_path)
    with Ledger() as ledger:
        now = numbers(JOBS[name][1](checkpoint=own))
    held = batches_in(path)
    assert all(first >= held.get(stream, 0) for _, stream, first in ledger.launched), "the job started again"
    if path.parts[-3] == "v3" and "sweep" not in name and name != "search":
        assert any(held.values())
    if progress == "finished":
        np.testing.assert_allclose(now[0], then[0], rtol=1e-5)
        if name == "paper":  # whose interval was too narrow in those releases
            assert np.all(now[1] <= then[1]) and np.all(then[2] <= now[2])
            np.testing.assert_allclose(now, then, rtol=0.2)
        else:
            np.testing.assert_allclose(now, then, rtol=1e-3)  # those releases approximated Student's quantile
        assert drawn(own) == drawn(path)
    else:
        np.testing.assert_array_less(np.nan_to_num(np.abs(now[0] - then[0]) / (then[2] - then[1])), 1)
        assert drawn(own) >= drawn(path)
    np.testing.assert_array_equal(numbers(JOBS[name][1](checkpoint=own)), now)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_an_earlier_checkpoint_is_not_taken_for_another_job(version, tmp_path):
    estimate, analysis = (
        copy(STORED / version / "jobs" / f"{n}.half.checkpoint", tmp_path) for n in ("estimate", "analyze")
    )
    before = estimate.read_bytes()
    with pytest.raises(jaxrbm.InputError, match="another estimate"):
        jaxrbm.estimate(TANDEM, lambda y: 0.5 * y[1] - 1, rtol=0.002, checkpoint=estimate)
    assert estimate.read_bytes() == before
    with pytest.raises(jaxrbm.InputError, match="another estimate"):
        jaxrbm.analyze(pools(), rtol=0.021, checkpoint=analysis)


RESUMED = """
import sys, jaxrbm
for _ in range(2):
    jaxrbm.estimate(jaxrbm.families.harrison_tandem(), rtol=0.05, checkpoint=sys.argv[1])
print("jaxrbm.legacy" in sys.modules)
"""


def test_a_checkpoint_of_this_release_needs_no_legacy_code(tmp_path):
    assert finish(start("-c", RESUMED, tmp_path / "work")).strip() == "False"


@pytest.mark.parametrize(("module", "method"), [("ladder", jaxrbm.AdaptiveMLMC), ("paper", jaxrbm.RandomizedMLMC)])
def test_a_pickled_method_finds_its_class(module, method):
    as_it_was = pickle.dumps(method(iterations=3), 0).replace(b".methods", f".{module}".encode())
    assert f"jaxrbm.estimators.{module}".encode() in as_it_was and pickle.loads(as_it_was) == method(iterations=3)
