"""The note on stations that no job reaches, which are more often a forgotten route than a plan."""

import json

import numpy as np

from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Marked
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.queues.theory.traffic import Routed, Stations

OPENING = "No job reaches "
_MOST_NAMED = 6


def _unreached(model: Stations) -> Marked:
    """The flows point out the suspects at no cost. The routes decide, since a small flow may be round-off."""
    if model.population is not None:  # then all stations connect
        return np.zeros(model.dim, bool)
    flow = np.asarray(model.throughput)
    if flow.min() > 1e-6 * flow.max():
        return np.zeros(model.dim, bool)
    is_fed = np.asarray(model.arrival_rate) > 0
    if isinstance(model, Routed):
        return ~flows.downstream(flows.to_scipy(model.routing) > 0, is_fed)
    assert isinstance(model, Stepped)
    is_entry = np.isin(np.arange(len(model.steps)), model.first_steps[is_fed])
    is_done = flows.downstream(flows.to_scipy(model.step_routing) > 0, is_entry)
    return ~np.isin(np.arange(model.dim), model.step_stations[is_done])


def _way_out(model: Stations, first: str) -> str:
    """What to write so that jobs reach the station `first`."""
    if not isinstance(model, Routed):
        return f'Name "{first}" in a step that is reached, of a product that has demand, or remove it.'
    if flows.to_scipy(model.routing).count_nonzero():
        return f'Name it in the Routes of the station before it, as in "{first}: 30%", give it arrivals, or remove it.'
    following = dict(zip(model.names[:3], model.names[1:]))
    cells = ", ".join(f'"{target}" in the row of "{origin}"' for origin, target in following.items())
    more = ", and so on" if model.dim > len(following) + 1 else ""
    return (
        "There are no routes. If jobs visit the stations in this order, add a column Routes that names the next one: "
        f'{cells}{more}. In TOML write routes = "{model.names[1]}" at the first station, and in Python '
        f"routing={json.dumps(following, ensure_ascii=False)}."
    )


def unreached_notes(model: Stations) -> tuple[str, ...]:
    """One note that begins with `OPENING`, or none if jobs reach every station."""
    stations = np.flatnonzero(_unreached(model))
    if not len(stations):
        return ()
    named = ", ".join(f'"{model.names[i]}"' for i in stations[:_MOST_NAMED])
    if len(stations) > _MOST_NAMED:
        named += f" and {len(stations) - _MOST_NAMED:,} more"
    return (f"{OPENING}{named}, so the load and the wait there are 0. {_way_out(model, model.names[stations[0]])}",)
