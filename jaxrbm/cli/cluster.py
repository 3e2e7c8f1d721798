"""Joins the other processes of a job on several hosts."""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Iterator

import jax

from jaxrbm.errors import InputError
from jaxrbm.execution import termination

_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK")


def _initialize(options: argparse.Namespace) -> None:
    address, count, index = options.coordinator, options.processes, options.process_id
    local = None
    if count is None and index is None and all(name in os.environ for name in _MPI) and address:
        count, index, local = (int(os.environ[name]) for name in _MPI)
    if address is not None:
        port = re.fullmatch(r".+:(\d{1,5})", address)
        if not port or not 0 < int(port[1]) < 2**16:
            raise InputError(f"--coordinator must be HOST:PORT, as in node1:1234, not {address!r}")
    # JAX would listen on every interface. Behind NAT or in a container, the variable says where else to listen.
    bound = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or address
    if count is None and index is None:
        try:
            jax.distributed.initialize(address, coordinator_bind_address=bound)
        except (ValueError, RuntimeError) as error:
            # Under Open MPI 5, JAX asks for mpi4py with a RuntimeError. Any other is a failure to connect.
            if isinstance(error, RuntimeError) and "mpi4py" not in str(error):
                raise
            hint = "--processes and --process-id" if address else "--coordinator"
            if _MPI[0] in os.environ:  # Open MPI 5 no longer says where its first process is
                hint = "--coordinator with the first host's address"
            raise InputError(f"no Slurm or MPI job was found that can be joined ({error}); add {hint}") from None
        return
    if address is None or count is None or index is None:
        raise InputError("--processes and --process-id go together, and with --coordinator")
    if not 0 <= index < count:
        raise InputError(f"--process-id must be from 0 to --processes less one, not {index}")
    devices = None if local is None or "JAX_LOCAL_DEVICE_IDS" in os.environ else [local]
    jax.distributed.initialize(
        address, count, index, devices, cluster_detection_method="deactivate", coordinator_bind_address=bound
    )


@contextlib.contextmanager
def joined(options: argparse.Namespace) -> Iterator[None]:
    """Join the job that the options describe, if any.

    Gloo prints to standard output as it connects, so until the block ends that goes to standard error.
    """
    names = ("distributed", "coordinator", "processes", "process_id")
    if all(getattr(options, name, None) is None or getattr(options, name) is False for name in names):
        yield
        return
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        _initialize(options)
        termination.restore_default()  # JAX's preemption service has taken it, and would go on
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
