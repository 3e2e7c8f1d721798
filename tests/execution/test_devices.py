import json
import socket

import numpy as np
import pytest

import jaxrbm
from jaxrbm import families
from jaxrbm.execution import batch, runner
from tests.helpers import EXAMPLES, finish, start

ESTIMATE = ("-m", "jaxrbm", "estimate", EXAMPLES / "tandem.toml", "--rtol", "0.006", "--json")
SWEEP = 'family = "one-dimensional"\nrtol = 0.004\n[grid]\ndrift = [-1, -2, 1]\nvariance = [1, 3]\n'


def assert_same_estimate(text):
    alone, there = (
        jaxrbm.estimate(families.harrison_tandem(), rtol=0.006),
        json.loads(text[text.index("{") :]),
    )
    assert there["gaussians"] == alone.gaussians
    np.testing.assert_allclose([there["value"], there["high"]], [alone.value, alone.high], rtol=1e-5)


def test_four_simulated_devices(tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    assert_same_estimate(finish(start(*ESTIMATE, **flags)))
    (tmp_path / "sweep.toml").write_text(SWEEP)
    sharded = json.loads(finish(start("-m", "jaxrbm", "sweep", tmp_path / "sweep.toml", "--json", **flags)))
    alone = jaxrbm.sweep(families.one_dimensional, {"drift": [-1, -2, 1], "variance": [1, 3]}, rtol=0.004)
    assert sharded["runs"][0]["device"].endswith("x 4")
    np.testing.assert_allclose([float(row["value"]) for row in sharded["records"]], alone["value"], rtol=1e-5)


def test_two_processes_over_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    joined = ("--coordinator", address, "--processes", 2, "--checkpoint", tmp_path / "work")
    processes = [start(*ESTIMATE, *joined, "--process-id", n) for n in range(2)]
    try:
        first, second = map(finish, processes)
    finally:
        for process in processes:
            process.kill()
    assert_same_estimate(first)
    assert "value" not in second


def test_running_out_of_memory_shrinks_the_batch(monkeypatch):
    model, run, widths = families.harrison_tandem(), batch.Batch.run, set()
    expected = jaxrbm.estimate(model, rtol=0.02)

    def limited(self):
        widths.add(self.keys.size // 2)
        if self.keys.size // 2 > 128:
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return run(self)

    monkeypatch.setenv("JAXRBM_LANES", "2")
    monkeypatch.setattr(batch.Batch, "run", limited)
    np.testing.assert_allclose(jaxrbm.estimate(model, rtol=0.02).value, expected.value, rtol=1e-5)
    assert widths == {512, 256, 128}


def test_other_device_errors_are_not_taken_for_memory(monkeypatch):
    def broken(self):
        raise RuntimeError("INTERNAL: device lost")

    monkeypatch.setattr(batch.Batch, "run", broken)
    with pytest.raises(RuntimeError, match="device lost"):
        jaxrbm.estimate(families.harrison_tandem())


def test_the_batches_of_an_accelerator_give_the_same_answer(monkeypatch):
    model, weights, build = families.harrison_tandem(), np.array([1.0, 2.0]), runner.Runner.__init__
    expected = jaxrbm.estimate(model, lambda y: weights @ y, rtol=0.02)

    def as_accelerator(self, shared):
        build(self, shared)
        self.on_cpu, self.workers = False, 1

    monkeypatch.setattr(runner.Runner, "__init__", as_accelerator)
    monkeypatch.setattr(runner, "_ACCELERATOR_ELEMENTS", 2**13)
    np.testing.assert_allclose(
        jaxrbm.estimate(model, lambda y: weights @ y, rtol=0.02).value, expected.value, rtol=1e-5
    )
