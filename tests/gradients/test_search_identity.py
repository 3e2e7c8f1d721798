"""A search resumes only its own checkpoint, and says truly why it ended."""

import jax.numpy as jnp
import optax
import pytest

import jaxrbm
from jaxrbm import Cause, InputError, storage
from jaxrbm.gradients import optimize
from tests.helpers import finish, start


def search(checkpoint, cap=30.0, top_speed=50.0, slow_from=100):
    """Each argument changes one function, and only far from where the search starts."""
    return jaxrbm.optimize(
        lambda speed: jaxrbm.RBM(-jnp.minimum(speed, top_speed)[None], [[1.0]]),
        1.0,
        lambda y: {"mean": y[0]},
        objective=lambda means, speed: speed + jnp.minimum(means["mean"], jnp.array([cap]))[0],
        optimizer=optax.sgd(optax.piecewise_constant_schedule(0.1, {slow_from: 0.1})),
        steps=2,
        rtol=0.1,
        checkpoint=checkpoint,
    )


def test_functions_that_differ_only_far_from_the_start_are_refused(tmp_path):
    path = tmp_path / "search"
    first = search(path)
    before = path.read_bytes()
    for name, change in {
        "objective": {"cap": 40.0},
        "build": {"top_speed": 9.0},
        "optimizer": {"slow_from": 7},
    }.items():
        with pytest.raises(InputError, match=f"another optimization: its {name} differs"):
            search(path, **change)
    assert path.read_bytes() == before
    assert search(path).value == first.value

    # A checkpoint that holds no traces resumes, and then gains them.
    saved = storage.unpack(before)
    del saved["state"]["functions"]
    path.write_bytes(storage.pack(saved))
    assert search(path).value == first.value
    with pytest.raises(InputError, match="objective differs"):
        search(path, cap=40.0)


OF_A_NETWORK = """
import sys, jax, jax.numpy as jnp, jaxrbm, optax
def line(service):
    return jaxrbm.Network([0.5, 0], service, [[0, 1], [0, 0]])
def cost(mean, service):
    return mean + jax.nn.relu(1 / service).sum()
found = jaxrbm.optimize(
    line, jnp.ones(2), jnp.sum, objective=cost, optimizer=optax.adam(0.1), rtol=0.3, max_seconds=0, simulate=False,
    checkpoint=sys.argv[1],
)
print(found.cause)
"""


def test_another_process_knows_the_same_search(tmp_path):
    for _ in range(2):
        assert finish(start("-c", OF_A_NETWORK, tmp_path / "search")).strip() == "time_limit"


def test_a_search_that_runs_out_of_time_quotes_the_users_limit(monkeypatch):
    monkeypatch.setattr(optimize, "_LAST_LOOK", 0.01)
    found = jaxrbm.optimize(jaxrbm.families.one_dimensional, -1.0, jnp.sum, steps=10**5, rtol=1e-4, max_seconds=0.5)
    assert found.cause == Cause.TIME_LIMIT
    assert "time limit of 0.5 seconds" in found.final.reason and "final estimate's own" in found.final.reason


def test_a_final_estimate_that_runs_out_of_time_quotes_it_too(monkeypatch):
    monkeypatch.setattr(optimize, "_LAST_LOOK", 0.01)
    monkeypatch.setattr(optimize, "_take_steps", lambda *_: optimize.REACHED)
    found = jaxrbm.optimize(jaxrbm.families.one_dimensional, -1.0, jnp.sum, rtol=1e-4, max_seconds=0.5)
    assert found.final.reason.startswith("the time limit of 0.5 seconds ran out")
