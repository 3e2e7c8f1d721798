"""What a launch takes of the host's memory and of the device's."""

import types

import jax
import numpy as np
import pytest

from jaxrbm import families
from jaxrbm.execution import devices, forward, lanes, launch, memory, reducing, rows
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.call_queue import CallQueue
from jaxrbm.execution.runner import Runner
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.paths.schedule import Phase, Resolution, Schedule

SHORT = Schedule((Phase(0, 4, Resolution(0.1, 1), start=0, weights=(1.0, 0.5)),))


@pytest.fixture(autouse=True)
def gpu_plan(monkeypatch):
    """The GPU strategy, with no kernel compiled: each program gives seeded random numbers."""

    def call(own, program, static, *arguments):
        generator = np.random.default_rng(len(own.site.kept.setdefault("calls", [])))
        own.site.kept["calls"].append(program)
        shapes = jax.eval_shape(own.find(program, static, *arguments).jitted, *arguments)
        return jax.tree.map(lambda x: own.put(generator.uniform(1, 2, x.shape).astype(x.dtype)), shapes)

    monkeypatch.setenv("JAXRBM_PLAN", "gpu")
    monkeypatch.setattr(lanes.Lanes, "call", call)


def sampler_of(mode):
    """Three outputs by five parameters, so that either mode takes two calls."""
    chain = Chain(lambda p: families.one_dimensional(-p[:3].prod(), p[3] * p[4]), np.arange(1.0, 6))
    derivatives = Derivatives(chain, chain.start, lambda y: y ** np.arange(1, 4), 0, mode=mode)
    sampler = derivatives.outputs().equip(derivatives.problem.sampler(derivatives.problem.scales.starts))
    sampler.width = 64
    return sampler


def gradients(sampler):
    batches = [Batch(sampler, SHORT, 0, n * sampler.width, sampler.width, None) for n in range(3)]
    with Runner(shared=True) as runner:
        return np.array([draws.gradient for _, draws in runner.run(batches, lambda: False)])


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_large_derivatives_are_summed_on_the_device_as_on_the_host(monkeypatch, mode):
    sampler = sampler_of(mode)
    on_host = gradients(sampler)
    assert on_host.shape == (3, 2, 2, 3, 5) and on_host.all()
    monkeypatch.setattr(rows, "_MOST_FETCHED_BYTES", 0)
    np.testing.assert_allclose(gradients(sampler), on_host, rtol=1e-6)

    monkeypatch.setattr(forward, "computes_float64", lambda _: False)
    monkeypatch.setattr(forward, "_sum_groups_on_device", None)
    np.testing.assert_allclose(gradients(sampler), on_host, rtol=1e-6)


def test_a_device_with_no_float64_leaves_the_sums_to_the_host(monkeypatch):
    assert not any(devices.computes_float64(types.SimpleNamespace(platform=name)) for name in ("METAL", "tpu"))
    monkeypatch.setattr(launch, "computes_float64", lambda _: False)
    monkeypatch.setattr(reducing, "pays", lambda *_: True)
    monkeypatch.setattr(reducing, "tallies", None)
    assert gradients(sampler_of("reverse")).all()


def test_a_small_host_narrows_a_launch(monkeypatch):
    sampler = sampler_of("reverse")
    sampler.pullback = sampler.pullback._replace(parameters=10**5)  # a lane's gradients then take some 30 MB
    widths = []
    for host in (2**40, 2**32, 2**20):
        monkeypatch.setattr(memory, "host_memory", lambda host=host: host)
        widths.append(memory.Room.of(jax.devices()[0], launches=2).lanes(sampler, shared=True))
    assert widths[0] > 1000 and widths[1:] == [8, 1]


@pytest.mark.parametrize(("name", "text"), [("memory.max", "1000"), ("memory/memory.limit_in_bytes", "1000")])
def test_a_containers_limit_is_the_hosts_memory(tmp_path, name, text):
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory.max").write_text("max\n")
    assert devices.host_memory(tmp_path) > 10**8
    (tmp_path / name).write_text(text)
    assert devices.host_memory(tmp_path) == 1000


@pytest.mark.parametrize(("size", "queued"), [(1, 128), (100, 10), (10**6, 2)])
def test_queued_calls_stay_within_their_bytes(size, queued):
    waited = []
    result = types.SimpleNamespace(
        shape=(size,), size=size, dtype=np.dtype(np.int8), block_until_ready=lambda: waited.append(1)
    )
    queue = CallQueue(most_bytes=1000)
    for _ in range(200):
        queue.add(result)
    assert 200 - len(waited) == queued
