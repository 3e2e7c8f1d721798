"""What is compiled, how long it is kept, and the cache on disk."""

import gc
import json
import os
import weakref
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import InputError, compiling, disk_cache, families
from tests.helpers import ROOT, assert_accurate, finish, start

# The most programs that each cell may compile. A few of them are the notebook's own calls of jax.numpy.
MOST_PROGRAMS = {
    "means": 2,
    "a function": 3,
    "a second function": 3,
    "another size": 2,
    "a quantile": 6,
    "a gradient": 12,
    "a second gradient": 6,
    "draws": 2,
    "finite times": 1,
    "a sweep": 1,
    "jit(grad(expectation))": 3,
    "a search": 7,
}
KERNELS = {"means": 1, "another size": 1, "a gradient": 2}


def test_each_cell_of_a_notebook_compiles_few_programs():
    rows = json.loads(finish(start(ROOT / "experiments" / "support" / "notebook_cells.py")))
    assert [row["cell"] for row in rows] == list(MOST_PROGRAMS)
    assert not [row for row in rows if row["programs"] > MOST_PROGRAMS[row["cell"]]]
    assert {row["cell"]: row["kernels"] for row in rows if row["kernels"]} == KERNELS


def test_a_program_that_is_dropped_is_freed(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_SIZE", 3)
    monkeypatch.setattr(compiling, "_recent", type(compiling._recent)())
    shifted = compiling.bounded_jit(lambda shift, x: x + shift, compiling.Size.SMALL, static=1)
    client = jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    assert [float(shifted(shift, np.float32(1))) for shift in range(20)] == list(range(1, 21))
    gc.collect()
    assert len(client.live_executables()) <= before + 3


def test_a_job_keeps_its_programs_however_small_the_cache_and_its_result_keeps_none(monkeypatch, compilations):
    def run():
        return jaxrbm.estimate(families.one_dimensional(), lambda y: 3 * y[0], rtol=0.003)

    monkeypatch.setattr(compiling, "MOST_SIZE", 1)
    monkeypatch.setattr(compiling, "_recent", type(compiling._recent)())
    monkeypatch.setattr(compiling, "_alive", weakref.WeakValueDictionary())
    result = run()
    assert_accurate(result, 1.5, 0.003)
    assert len(compilations) <= 6
    gc.collect()
    assert len(compiling._alive) <= 1


def test_jax_forgets_its_traces_only_once_many_programs_were_dropped(monkeypatch):
    clearings = []
    monkeypatch.setattr(jax, "clear_caches", lambda: clearings.append(1))
    monkeypatch.setattr(compiling, "MOST_SIZE", 1)
    monkeypatch.setattr(compiling, "_SIZE_BETWEEN_CLEARINGS", 5)
    monkeypatch.setattr(compiling, "_dropped_size", 0)
    monkeypatch.setattr(compiling, "_recent", type(compiling._recent)())
    shifted = compiling.bounded_jit(lambda shift, x: x + shift, compiling.Size.SMALL, static=1)
    counts = []
    for shift in range(7):
        shifted(shift, np.float32(1))
        compiling.clear_jax_caches_if_due()
        counts.append(len(clearings))
    assert counts == [0, 0, 0, 0, 0, 1, 1]


def test_an_option_that_xla_refuses_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_refused_options", set())
    doubled = compiling.Compiled(lambda x: 2 * x, {"xla_no_such_option": True, "xla_backend_optimization_level": 1})
    assert doubled(jnp.ones(())) == 2
    assert compiling._refused_options == {"xla_no_such_option"}


IMPORTED = """
import json, sys, jax
before = dict(jax.config.values)
import jaxrbm
parts = ("linalg", "optimize", "special", "sparse.linalg", "sparse.csgraph")
heavy = [name for name in parts if f"scipy.{name}" in sys.modules]
print(json.dumps([heavy, before == {name: jax.config.values[name] for name in before}]))
"""


def test_importing_sets_no_option_and_loads_little_of_scipy():
    assert json.loads(finish(start("-c", IMPORTED))) == [[], True]


CACHED = """
import sys, jax.monitoring, jax.numpy as jnp, jaxrbm
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jnp.ones(3).sum()  # JAX has compiled before the cache is turned on
assert str(jaxrbm.use_cache(sys.argv[1])) == sys.argv[1]
print(jaxrbm.estimate(jaxrbm.families.one_dimensional(), rtol=0.1).value[0], sum(hits))
"""


def test_the_next_process_reads_what_use_cache_kept(tmp_path):
    first, second = (finish(start("-c", CACHED, tmp_path / "new", JAX_COMPILATION_CACHE_DIR="")).split() for _ in "12")
    assert first[0] == second[0] and int(first[1]) == 0 < int(second[1])


def test_a_folder_that_cannot_serve_is_refused(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    (tmp_path / "file").write_text("")
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    for folder, cause in ((tmp_path / "file", "cannot be made"), (tmp_path / "open", "others can write"), (1, "path")):
        with pytest.raises(InputError, match=cause):
            jaxrbm.use_cache(folder)
    assert jax.config.values["jax_compilation_cache_dir"] == before


def test_the_cache_is_trimmed_to_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "CACHE_BYTES", 25)
    for number in range(4):
        (tmp_path / f"{number}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{number}-cache", (number, number))
    disk_cache._trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2-cache", "3-cache"]


def test_only_the_damaged_entry_of_the_cache_is_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": str(tmp_path)})
    sound = zlib.compress(b"a kernel")
    (tmp_path / "jit_run-1-cache").write_bytes(sound)
    (tmp_path / "jit_run-2-cache").write_bytes(sound[:-3])
    disk_cache.about_the_cache("Error reading persistent compilation cache entry for 'jit_run': error")
    assert [path.name for path in tmp_path.iterdir()] == ["jit_run-1-cache"]
