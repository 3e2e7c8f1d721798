"""The flows, loads and times of products that each follow their own steps."""

import functools

import numpy as np
from jaxtyping import Float, Int

from jaxrbm.functions.long_run import maps_means
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Pattern, Sparse
from jaxrbm.queues.records.steps import Step
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Marked, Vector, quotient, sum_by
from jaxrbm.queues.theory.priorities import Demands, Ranks, Waits
from jaxrbm.queues.theory.traffic import Stations, with_breakdowns
from jaxrbm.shapes import PyTree

PerProduct = Float[Dense, " products"]
PerStep = Float[Dense, " steps"]


class Stepped(Stations):
    """Products, each with its own steps.

    Attributes:
        priority: of each step, or None if no step has one.
        preemptive: for each station, or None if none preempts.
    """

    arrival_scv: PerProduct
    mean_service_time: PerStep
    service_scv: PerStep
    scrap: PerStep
    rework: PerStep
    product_names: tuple[str, ...]
    steps: tuple[Step, ...]
    priority: tuple[float, ...] | None = None
    preemptive: tuple[bool, ...] | None = None

    @functools.cached_property
    def ranks(self) -> Ranks:
        """The order of service. Where no job waits, there is none."""
        is_queue = np.isfinite(self.servers)[self.step_stations]
        return Ranks(self.step_stations, np.where(is_queue, self.priority or 0, 0).tolist(), self.dim)

    @property
    def has_priorities(self) -> Marked:
        return super().has_priorities if self.priority is None else self.ranks.several

    @property
    def preempts(self) -> Marked:
        """The stations at which a job can be preempted."""
        return np.asarray(self.has_priorities & np.array(self.preemptive or False))

    @property
    def waits_by_step(self) -> Waits:
        servers = np.array(self.servers, float)[self.step_stations]
        arrival_scv = 1 + sum_by(self.first_steps, self.arrival_scv - 1, len(self.steps))
        mean, scv = self.step_service
        repair_time = mean - self.mean_service_time
        repair_square = repair_time * (0 if self.mttr is None else self.mttr[self.step_stations])
        demands = Demands(self.step_throughput, mean, scv, arrival_scv, repair_square)
        return Waits(self.ranks, demands, servers, self.preempts[self.step_stations])

    @maps_means
    def step_wait(self, y: Vector) -> PerStep:
        """Each step's mean time at its station outside service, given the RBM's means.

        That of a step which is served before others is by a formula, and does not depend on them.
        """
        return self.waits_by_step.at(y) if self.has_priorities.any() else self.waiting_time(y)[self.step_stations]

    @maps_means
    def waiting_time(self, y: Vector) -> Vector:
        return self.over_visits(self.step_wait(y)) if self.has_priorities.any() else super().waiting_time(y)

    def over_visits(self, of_steps: PerStep) -> Vector:
        """The mean over the visits to each station of something that each step has."""
        return quotient(self.by_station(of_steps), self.throughput)

    @functools.cached_property
    def step_names(self) -> tuple[str, ...]:
        return tuple(f"{self.product_names[step.product]}: {step.label}" for step in self.steps)

    @functools.cached_property
    def step_stations(self) -> Int[np.ndarray, " steps"]:
        return np.array([step.station for step in self.steps])

    @functools.cached_property
    def step_products(self) -> Int[np.ndarray, " steps"]:
        return np.array([step.product for step in self.steps])

    @property
    def first_steps(self) -> Int[np.ndarray, " products"]:
        return np.searchsorted(self.step_products, np.arange(len(self.product_names)))

    @property
    def step_routing(self) -> Sparse:
        """The chance of going from each step to each other. Two entries may share a place."""
        count, xp = len(self.steps), flows.numpy_for(self)
        listed = [(k, *branch) for k, step in enumerate(self.steps) for branch in step.onward]
        branches = np.reshape(listed, (-1, 3))
        origins, targets = branches[:, :2].astype(int).T
        passed = xp.maximum(1 - self.scrap - self.rework, 0)[origins] * branches[:, 2]
        pattern = Pattern(
            np.r_[origins, np.arange(count)], np.r_[targets, [s.back for s in self.steps]], (count, count)
        )
        return Sparse(xp.concatenate([passed, self.rework]), pattern)

    @property
    def step_throughput(self) -> PerStep:
        """How often each step is done in a unit of time."""
        return self._step_flow() if is_traced(self) else self._known_step_flow

    def _step_flow(self) -> PerStep:
        return flows.throughput(sum_by(self.first_steps, self.arrival_rate, len(self.steps)), self.step_routing)

    _known_step_flow = functools.cached_property(_step_flow)

    @property
    def step_service(self) -> tuple[PerStep, PerStep]:
        """The mean and the scv of each step's service, repairs included."""
        mtbf, mttr = (None if x is None else x[self.step_stations] for x in (self.mtbf, self.mttr))
        return with_breakdowns(self.mean_service_time, self.service_scv, mtbf, mttr)

    def by_station(self, rates: PerStep) -> Vector:
        """The sum at each station of something that each step has for each job, in a unit of time."""
        return sum_by(self.step_stations, self.step_throughput * rates, self.dim)

    @property
    def throughput(self) -> Vector:
        return self.by_station(np.ones(len(self.steps)))

    @property
    def service_time(self) -> Vector:
        return quotient(self.by_station(self.step_service[0]), self.throughput)

    @property
    def wait_per_state(self) -> Vector:
        servers = np.array(self.servers, float)
        return flows.several_servers(servers, self.utilization) * (self.utilization > 0)

    def jobs_of(self, waits: Vector) -> PerProduct:
        """Each product's jobs in the shop, given the stations' mean waits."""
        return self.jobs_by_steps(waits[self.step_stations])

    def jobs_by_steps(self, waits: PerStep) -> PerProduct:
        """Each product's jobs in the shop, given the steps' mean waits, by Little's law."""
        stays = self.step_throughput * (waits + self.step_service[0])
        return sum_by(self.step_products, stays, len(self.product_names))

    def time_of(self, waits: Vector) -> PerProduct:
        """The mean time of each product's finished units, given the stations' mean waits."""
        return self.time_by_steps(waits[self.step_stations])

    def time_by_steps(self, waits: PerStep) -> PerProduct:
        """The same, given the steps' mean waits. A product that is not made now has the time of a single job."""
        return self._over_finished((waits + self.step_service[0])[:, None])[:, 0]

    def _over_finished(self, each: Float[Dense, "steps columns"]) -> Float[Dense, "products columns"]:
        """The mean sum of `each` over the steps of a unit that is finished. If none ever is, over those of any unit."""
        routing = self.step_routing
        chance = self._chance_to_finish(routing, flows.numpy_for(self, each))
        return quotient(flows.accumulated(routing, each * chance), chance)[self.first_steps]

    def _chance_to_finish(self, routing: Sparse, xp: PyTree) -> Float[Dense, "steps 1"]:
        """The chance that a unit at each step is finished in the end. It is 1 for a product that never is."""
        ending = xp.maximum(1 - self.scrap - sum_by(routing.rows, routing.values, len(self.steps)), 0)
        chance = flows.accumulated(routing, ending[:, None])
        ever_finishes = chance[self.first_steps][self.step_products] > flows.ROUND_OFF
        or_certain: Dense = xp.where(ever_finishes, chance, 1)
        return or_certain

    def finished_visits(self) -> PerStep:
        """How often a finished unit of its product has been through each step."""
        routing = self.step_routing
        of_any_unit = flows.throughput(1.0 * np.isin(np.arange(len(self.steps)), self.first_steps), routing)
        chance = self._chance_to_finish(routing, np)[:, 0]
        return of_any_unit * chance / chance[self.first_steps][self.step_products]

    def product_visits(self) -> tuple[Float[Dense, "products d"], PerProduct]:
        """How often a finished unit of each product has visited each station, and its time in service there."""
        return self._over_finished(1.0 * (self.step_stations[:, None] == np.arange(self.dim))), self.time_of(
            np.zeros(self.dim)
        )

    @maps_means
    def work_in_process(self, y: Vector) -> PerProduct:
        """Each product's jobs in the shop, given the RBM's means."""
        return self.jobs_by_steps(self.step_wait(y))

    @maps_means
    def flow_time(self, y: Vector) -> PerProduct:
        """The time of each product's finished units from their release, given the RBM's means."""
        return self.time_by_steps(self.step_wait(y))

    def irregular(self) -> tuple[Marked, Marked]:
        mean, scv = self.step_service
        has_other_gaps = self._has_other_law("arrival", len(self.steps))[self.first_steps]
        bursty = (self.arrival_rate > 0) & (~np.isclose(self.arrival_scv, 1) | has_other_gaps)
        unlike = ~np.isclose(scv, 1) | ~np.isclose(mean, self.service_time[self.step_stations], atol=0)
        unlike |= self._has_other_law("service", len(self.steps))
        entries = self.step_stations[self.first_steps]
        return np.isin(np.arange(self.dim), entries[bursty]), np.asarray(
            (self.by_station(1.0 * unlike) > 0) | self.has_priorities
        )
