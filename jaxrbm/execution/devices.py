"""The local devices, and the strategy by which work is laid out on them: one for a CPU, one for a GPU."""

import contextlib
import dataclasses
import enum
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import InputError
from jaxrbm.functions.faulty_roots import ONLY_PRODUCTS
from jaxrbm.limits import host_bytes
from jaxrbm.paths.loops import Loops, StaticLoops, TracedLoops

if TYPE_CHECKING:
    from jaxlib.xla_client import Device as Device
else:
    Device = jax.Device

Returned = TypeVar("Returned")

_CPU_QUOTAS = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))  # cgroup versions 2 and 1
_MEMORY_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")
_GPU_NUMBERS = 2**13  # in one level's batch. With its levels side by side, a job then has some 50,000


def local_devices() -> list[Device]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def on_the_host() -> contextlib.AbstractContextManager[object]:
    """Run JAX's operations on the CPU, where they wait for no launch. With no CPU back end, nothing changes."""
    if local_devices()[0].platform == "cpu":
        return contextlib.nullcontext()
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return contextlib.nullcontext()
    on_host: contextlib.AbstractContextManager[object] = jax.default_device(host)
    return on_host


def has_float64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def computes_float64(device: Device) -> bool:
    """Whether a device is known to have true float64. Apple's has none, and a TPU emulates it with fewer digits."""
    return device.platform in ("cpu", "gpu", "cuda", "rocm")


def precision(float64: bool) -> contextlib.AbstractContextManager[object]:
    """Allow or forbid float64 in this thread."""
    if has_float64() == float64:
        return contextlib.nullcontext()
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(float64)  # type: ignore[no-any-return]


def cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that this process may use, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in _CPU_QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or a quota of "max"
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in files).split())
            return min(count, math.ceil(quota / period)) if quota > 0 else count
    return count


def host_memory(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """The bytes that this process may use, within its container's limit."""
    for name in _MEMORY_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or a limit of "max"
            return min(host_bytes(), int((cgroup / name).read_text()))
    return host_bytes()


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How work is laid out. A result may depend on the strategy, and never on the number of devices.

    A CPU is fastest with one batch on each core, small enough for its cache, and with loops that
    run no turn in vain. A GPU pays some microseconds for each launch however little it does, and far
    more to tell the host that a loop has ended. So its batches run side by side, in loops of fixed length.
    """

    name: str

    @property
    def side_by_side(self) -> bool:
        return self.name == "gpu"

    def width(self, dim: int) -> int:
        """The paths in a batch."""
        if self.side_by_side:
            return max(32, 1 << (_GPU_NUMBERS // dim).bit_length() >> 1)
        # Narrower batches are mostly overhead, and wider ones are more samples than a fine level needs.
        return 256 if dim <= 4 else 128 if dim <= 16 else 64 if dim <= 64 else 32 if dim <= 128 else 16

    def loops(self, most_iterations: int) -> Loops:
        """Loops that allow so many iterations of the LCP. Each static count is compiled, so few are offered."""
        if not self.side_by_side:
            return TracedLoops()
        if most_iterations <= 4:
            return StaticLoops(most_iterations)
        return StaticLoops(8 if most_iterations <= 8 else 4 ** math.ceil(math.log(most_iterations, 4) - 1e-9))


def device_strategy() -> Strategy:
    """The strategy of the device in use, unless JAXRBM_PLAN names the other."""
    name = os.environ.get("JAXRBM_PLAN", "").strip().lower()
    if name not in ("", "cpu", "gpu"):
        raise InputError(f'JAXRBM_PLAN must be "cpu" or "gpu", not {os.environ["JAXRBM_PLAN"]!r}')
    return Strategy(name or ("cpu" if local_devices()[0].platform == "cpu" else "gpu"))


class Effort(enum.Enum):
    """How hard the CPU's compiler should try."""

    FULL = enum.auto()  # a kernel, where most time is spent
    MODERATE = enum.auto()  # a fold, which is compiled for each f and takes a tenth of the time
    LEAST = enum.auto()  # a program that runs for less time than it takes to compile


def compiler_options(platform: str, strategy: Strategy, effort: Effort) -> dict[str, object]:
    """The options of a strategy on a platform. `Compiled` drops those that an XLA refuses."""
    wanted = dict(ONLY_PRODUCTS) if platform == "cpu" else {}
    if strategy.side_by_side:
        # Products are in full float32, so tensor cores do not take them. cuBLAS has its kernels ready, where
        # Triton compiles one for each product, and many more to tune it. Other platforms pass over this option.
        return wanted | {"xla_gpu_enable_triton_gemm": False}
    if platform != "cpu":
        return wanted
    wanted["xla_cpu_prefer_vector_width"] = 512
    wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"  # each core has a batch of its own
    if effort != Effort.FULL:
        wanted["xla_cpu_use_fusion_emitters"] = False  # they run a tenth faster, and take half as long again to compile
        wanted["xla_backend_optimization_level"] = 1 if effort == Effort.MODERATE else 0
    return wanted


def quick_jit(function: Callable[..., Returned], static: int = 0) -> Callable[..., Returned]:
    """`bounded_jit` for a function that the host calls a few times, where compiling is most of the cost."""

    def options() -> dict[str, object]:
        return compiler_options(local_devices()[0].platform, device_strategy(), Effort.LEAST)

    return bounded_jit(function, Size.SMALL, static, options)
