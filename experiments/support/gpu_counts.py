"""Counts what a job would ask of a GPU, on a machine that has none.

The job runs on the CPU under the GPU plan, while its calls of compiled functions are recorded. Each is then
compiled by XLA's CUDA compiler for a described GPU, and the kernels in the compiled program are counted.
Import this before jaxrbm. It needs `jax[cuda12]`.
"""

import collections
import math
import os
import re
import time

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXRBM_PLAN": "gpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0"  # tuning needs a device

import jax  # noqa: E402
from jax.experimental import topologies  # noqa: E402

# From NVIDIA's data sheets, in the fields of XLA's description of a device.
_COMMON = {
    "fpus_per_core": 64,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "shared_memory_per_block": 48 << 10,
    "registers_per_core_limit": 64 << 10,
    "registers_per_block_limit": 64 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
GPUS = {
    "a100": {
        "cuda_compute_capability": "{ major: 8 minor: 0 }",
        "core_count": 108,
        "threads_per_core_limit": 2048,
        "shared_memory_per_core": 163 << 10,
        "shared_memory_per_block_optin": 163 << 10,
        "memory_bandwidth": 1555 * 10**9,
        "l2_cache_size": 40 << 20,
        "clock_rate_ghz": 1.41,
        "device_memory_size": 39 << 30,
    },
    "t4": {
        "cuda_compute_capability": "{ major: 7 minor: 5 }",
        "core_count": 40,
        "threads_per_core_limit": 1024,
        "shared_memory_per_core": 64 << 10,
        "shared_memory_per_block_optin": 64 << 10,
        "memory_bandwidth": 320 * 10**9,
        "l2_cache_size": 4 << 20,
        "clock_rate_ghz": 1.59,
        "device_memory_size": 15 << 30,
    },
}
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (?P<shape>\(.*?\)|\S+) (?P<kind>[\w-]+)\((?P<rest>.*)", re.MULTILINE)
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)

calls = collections.Counter()  # by function, the shapes of its arguments, and whether float64 was allowed
_jit = jax.jit


def _is_traced(tree):
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _recording_jit(function, **options):
    jitted = _jit(function, **options)

    def call(*arguments, **keywords):
        result = jitted(*arguments, **keywords)
        if not _is_traced((arguments, keywords, result)):
            leaves, structure = jax.tree.flatten((arguments, keywords))
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if hasattr(x, "dtype") else x for x in leaves)
            calls[jitted, structure, shapes, jax.config.jax_enable_x64] += 1
        return result

    call.lower = jitted.lower
    return call


jax.jit = _recording_jit


def _described(gpu):
    fields = " ".join(f"{name}: {value}" for name, value in (_COMMON | GPUS[gpu]).items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "{gpu}" {versions}'
    jax.devices()  # loads the CUDA plugin
    return topologies.get_topology_desc(gpu, "cuda", target_config=config, topology="1x1x1").devices[0]


def count_program(text):
    """The launches of one run of a compiled program, the numbers that they write, and the waits for the host."""
    bodies = {"ENTRY" if entry else name: body for entry, name, body in _COMPUTATION.findall(text)}

    def count(name):
        total = collections.Counter()
        for shape, kind, rest in _INSTRUCTION.findall(bodies[name]):
            if kind in ("while", "call"):
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                total["host_checks"] += kind == "while" and not turns
                for key, number in count(re.search(r"(?:body|to_apply)=%([\w.-]+)", rest)[1]).items():
                    total[key] += number * (int(turns[1]) if turns else 1)
            elif kind not in _NO_LAUNCH:
                sizes = (math.prod(map(int, size.split(","))) for size in re.findall(r"[fu]\d+\[([\d,]+)\]", shape))
                total.update(launches=1, numbers=sum(sizes), host_checks=int(kind == "conditional"))
        return total

    return count("ENTRY")


def cost(gpu):
    """The counts for all calls recorded, and the processor seconds that compiling their programs takes."""
    there = jax.sharding.SingleDeviceSharding(_described(gpu))
    total, began = collections.Counter(host_checks=0), time.process_time()
    for (jitted, structure, shapes, float64), times in calls.items():
        if any(isinstance(x, jax.ShapeDtypeStruct) for x in shapes):
            with jax.enable_x64(float64):
                placed = [x.update(sharding=there) if isinstance(x, jax.ShapeDtypeStruct) else x for x in shapes]
                arguments, keywords = structure.unflatten(placed)
                counts = count_program(jitted.lower(*arguments, **keywords).compile().as_text())
            total.update({key: number * times for key, number in counts.items()}, calls=times, programs=1)
    return {
        "launches": total["launches"],
        "numbers_a_launch": total["numbers"] // total["launches"],
        "host_checks": total["host_checks"],
        "calls": total["calls"],
        "programs": total["programs"],
        "compile_seconds": time.process_time() - began,
    }
