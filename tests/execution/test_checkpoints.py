import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxrbm
from experiments.kills import run_with_kills
from jaxrbm import InputError, families, storage
from jaxrbm.execution import rounds, saving
from tests.helpers import EXAMPLES, ROOT, Ledger, batches_in, start

TANDEM = families.harrison_tandem()


@pytest.fixture
def saved(tmp_path):
    jaxrbm.estimate(TANDEM, rtol=0.05, checkpoint=tmp_path / "work")
    return tmp_path / "work"


def test_a_sweep_that_is_killed_ends_as_an_unbroken_one(tmp_path):
    unbroken, resumed, progress = run_with_kills(tmp_path, kills=2)
    assert resumed == unbroken and len(progress) == 2


@pytest.mark.parametrize("method", [None, jaxrbm.RandomizedMLMC(0.05, 0.5)])
def test_an_estimate_resumes_from_every_checkpoint_it_wrote(tmp_path, monkeypatch, method):
    copies, write = [], storage.write_atomically
    monkeypatch.setattr(rounds, "_ROUND_BATCHES", 1)
    with monkeypatch.context() as patch:
        patch.setattr(
            storage,
            "write_atomically",
            lambda path, data, **kw: (copies.append(data), write(path, data, **kw)),
        )
        patch.setattr(saving.Saver, "save_if_due", saving.Saver.save)
        whole = jaxrbm.estimate(TANDEM, rtol=0.008, method=method, checkpoint=tmp_path / "work")
    assert len(copies) > 3
    for content in copies:
        (tmp_path / "work").write_bytes(content)
        held = batches_in(tmp_path / "work")
        with Ledger() as ledger:
            resumed = jaxrbm.estimate(TANDEM, rtol=0.008, method=method, checkpoint=tmp_path / "work")
        assert all(first >= held.get(stream, 0) for _, stream, first in ledger.launched)
        np.testing.assert_array_equal([resumed.value, resumed.high], [whole.value, whole.high])
        assert resumed.gaussians == whole.gaussians


def refused(path, message, model=TANDEM, **options):
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        jaxrbm.estimate(model, **{"rtol": 0.05} | options, checkpoint=path)
    assert path.read_bytes() == before


def test_another_jobs_checkpoint(saved):
    refused(saved, "another estimate", TANDEM.replace(drift=[-2, 0]))
    refused(saved, "another estimate", seed=1)
    refused(saved, "another estimate", f=lambda y: 2 * y)


def test_functions_that_differ_in_an_index_do_not_share_a_checkpoint(tmp_path):
    jaxrbm.estimate(TANDEM, lambda y: y[0], rtol=0.05, checkpoint=tmp_path / "work")
    refused(tmp_path / "work", "another estimate", f=lambda y: y[1])


def test_a_damaged_checkpoint(saved):
    content = saved.read_bytes()
    for damaged in (
        content[: len(content) // 2],
        b"",
        b"notes",
        content[:400] + bytes([content[400] ^ 1]) + content[401:],
    ):
        saved.write_bytes(damaged)
        refused(saved, "damaged")


def test_a_newer_checkpoint(saved):
    saved.write_bytes(storage.pack(storage.unpack(saved.read_bytes()) | {"version": 99}))
    refused(saved, "version 99")


def test_a_second_writer(saved):
    with storage.Checkpoint(saved, "estimate", None, None).locked():
        refused(saved, "in use")


def test_a_full_disk(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    refused(saved, "No space left")
    assert not list(saved.parent.glob(".*partial"))


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_the_run_and_its_successor_goes_on(tmp_path, sent):
    path = tmp_path / "work"
    process = start("-m", "jaxrbm", "estimate", EXAMPLES / "tandem.toml", "--rtol", "1e-4", "--checkpoint", path)
    try:
        while process.poll() is None and not (path.exists() and storage.unpack(path.read_bytes())["state"]["work"]):
            time.sleep(0.1)
        process.send_signal(sent)
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == -sent
    kept = storage.unpack(path.read_bytes())["state"]["gaussians"]
    assert jaxrbm.estimate(TANDEM, rtol=1e-4, checkpoint=path, max_seconds=0).gaussians >= kept > 0


def test_a_file_that_a_reader_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(errno.EACCES, "in use")] * 2

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    storage.write_atomically(tmp_path / "work", b"new")
    assert (tmp_path / "work").read_bytes() == b"new"


@pytest.mark.parametrize("kept", [True, False])
def test_sigterm_ends_process_1_of_a_container(tmp_path, kept):
    namespace = ["unshare", "--pid", "--fork", "--kill-child", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*namespace, "true"], capture_output=True).returncode:
        pytest.skip("this machine makes no PID namespace")
    work, output = tmp_path / "work", tmp_path / "out.json"
    options = ["--rtol", "1e-4", "--output", output, *(["--checkpoint", work] if kept else [])]
    command = [*namespace, sys.executable, "-m", "jaxrbm", "estimate", EXAMPLES / "tandem.toml", *options]
    process = subprocess.Popen(command, cwd=ROOT)
    try:
        while kept and not (work.exists() and storage.unpack(work.read_bytes())["state"]["work"]):
            assert process.poll() is None
            time.sleep(0.1)
        time.sleep(0.5)
        first = int(subprocess.check_output(["pgrep", "--parent", str(process.pid)]))
        while not int(re.search(r"SigCgt:\s(\w+)", Path(f"/proc/{first}/status").read_text())[1], 16) & 1 << 14:
            time.sleep(0.1)  # until it has started, and can be sent the signal at all
        os.kill(first, signal.SIGTERM)
        assert process.wait(60) == 128 + signal.SIGTERM
    finally:
        process.kill()
    assert not output.exists() and work.exists() == kept


SIGNALLED_IN_A_COLLECTION = """
import gc, os, signal, jaxrbm
from jaxrbm.execution import termination

def signalled(*_):
    gc.callbacks.remove(signalled)
    signal.raise_signal(signal.SIGTERM)

os.getpid = lambda: 1
termination.restore_default()
gc.callbacks.append(signalled)
gc.collect()
jaxrbm.estimate(jaxrbm.families.harrison_tandem(), rtol=1e-4, max_seconds=10)
"""


def test_sigterm_ends_process_1_although_the_collector_drops_its_exit():
    process = start("-c", SIGNALLED_IN_A_COLLECTION)
    process.communicate(timeout=100)
    assert process.returncode == 128 + signal.SIGTERM
