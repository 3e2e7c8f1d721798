"""The versions and the device that a result came from."""

import platform

import jax

from jaxrbm.execution.devices import device_strategy, local_devices
from jaxrbm.version import __version__


def environment() -> dict[str, str]:
    devices = local_devices()
    count = len(devices) * jax.process_count()
    device = devices[0].device_kind + (f" x {count}" if count > 1 else "")
    return {
        "jaxrbm": __version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": device,
        "plan": device_strategy().name,
    }
