import json
import socket

import numpy as np
import pytest

import jaxrbm
from jaxrbm import families
from jaxrbm.execution import devices, launch
from tests.helpers import EXAMPLES, finish, start

ESTIMATE = ("-m", "jaxrbm", "estimate", EXAMPLES / "tandem.toml", "--rtol", "0.006", "--json")
SWEEP = 'family = "one-dimensional"\nrtol = 0.004\n[grid]\ndrift = [-1, -2, -3]\nvariance = [1, 3]\n'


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
    alone = jaxrbm.sweep(families.one_dimensional, {"drift": [-1, -2, -3], "variance": [1, 3]}, rtol=0.004)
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


@pytest.mark.parametrize(("plan", "tried"), [("cpu", {256, 128}), ("gpu", {8192, 4096, 2048})])
def test_running_out_of_memory_shrinks_the_launch(monkeypatch, plan, tried):
    monkeypatch.setenv("JAXRBM_PLAN", plan)
    monkeypatch.setenv("JAXRBM_LANES", "2")
    model, run, widths = families.harrison_tandem(), launch.Launch.run, set()
    expected = jaxrbm.estimate(model, rtol=0.02)

    def limited(self):
        widths.add(self.keys.size // 2)
        if self.keys.size // 2 > min(tried):
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return run(self)

    monkeypatch.setattr(launch.Launch, "run", limited)
    np.testing.assert_allclose(jaxrbm.estimate(model, rtol=0.02).value, expected.value, rtol=1e-5)
    assert widths == tried


def test_other_device_errors_are_not_taken_for_memory(monkeypatch):
    def broken(self):
        raise RuntimeError("INTERNAL: device lost")

    monkeypatch.setattr(launch.Launch, "run", broken)
    with pytest.raises(RuntimeError, match="device lost"):
        jaxrbm.estimate(families.harrison_tandem())


@pytest.mark.parametrize(
    ("files", "most"),
    [
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "90", "cpu/cpu.cfs_period_us": "100"}, 1),
        ({"cpu.max": "max 100000"}, None),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, files, most):
    (tmp_path / "cpu").mkdir()
    unlimited = devices.cores(tmp_path)
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert devices.cores(tmp_path) == (most or unlimited)
