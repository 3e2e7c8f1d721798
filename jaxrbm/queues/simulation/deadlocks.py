"""Deadlocks: those that a layout allows, and those that a replication has met."""

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxrbm.errors import InputError
from jaxrbm.queues.simulation.layout import Layout


def refuse_deadlock(layout: Layout, blocked_jobs: Int[np.ndarray, "jobs 2"]) -> None:
    """Refuse a model that has met a deadlock: a set of stations whose servers are all blocked, and only by each other.

    Args:
        blocked_jobs: for each, the station that holds it and the station that it waits for.
    """
    d = layout.net.dim
    holders, wanted = blocked_jobs.T
    locked = np.bincount(holders, minlength=d) >= layout.servers
    while (freed := holders[locked[holders] & ~locked[wanted]]).size:
        locked[freed] = False
    locked &= np.isin(np.arange(d), wanted[locked[holders]])  # the others only queue behind it
    if locked.any():
        raise InputError(
            f"the network ends in a deadlock of {layout.net.listed(locked)}: each is full, and all its servers hold "
            "jobs that wait for another of them. Give one of them a larger buffer, or one without a limit."
        )


def possible_deadlocks(layout: Layout) -> list[str]:
    """A warning for each loop of stations with finite buffers, which can all be blocked by each other."""
    loops = scipy.sparse.csgraph.connected_components(layout.blocking_moves, connection="strong")[1]
    return [
        f"The stations {layout.net.listed(loops == loop)} form a loop of finite buffers. They can block each other, "
        "so in the very long run they deadlock, and the figures describe the time before that. Give one of them a "
        "buffer without a limit to rule it out."
        for loop in np.flatnonzero(np.bincount(loops) > 1)[:6]
    ]


def differences_from_ciw(layout: Layout) -> list[str]:
    """A warning for each of Ciw's rules that matters to a model from Ciw, and that the simulation does not follow."""
    net = layout.net
    if net.laws is None:
        return []
    warnings = []
    returns = (layout.moves.diagonal() > 0) & np.isfinite(layout.places)
    if returns.any():
        warnings.append(
            f"In Ciw a job that returns to its own full node is blocked, so Ciw ends in a deadlock at "
            f"{net.listed(returns)}. Here such a job keeps its place, and the figures are for that rule."
        )
    overtakes = (layout.moves.diagonal() > 0) & net.has_priorities
    if overtakes.any():
        warnings.append(
            f"In Ciw a server at {net.listed(overtakes)} takes its next job before one that returns at once has joined "
            "the queue. Here that job joins first, and may keep its server by its priority."
        )
    timed_arrivals = sum(law.has_atoms for (side, _), law in net.laws.items() if side == "arrival")
    timed_services = sum(law.has_atoms for (side, _), law in net.laws.items() if side == "service")
    if timed_arrivals > 1 or (net.buffer is not None and timed_arrivals and timed_services):
        warnings.append(
            "Some events of this model can coincide. Ciw starts every stream of arrivals at the time 0, and orders "
            "such events at random. Here each stream starts at a random time, so waits and losses can differ."
        )
    return warnings
