"""A simulation gives a range only where it has seen enough."""

import ciw
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.support.hard_queues import blocked_line_wait, mixed_exponential_wait, pool_wait, with_failures
from jaxrbm import AccuracyWarning, Network, Shop, analyze
from jaxrbm.queues.simulation.replications import simulated

EVENTS = 4_000_000


def booked_wait(load, rates, chances):
    return mixed_exponential_wait(lambda x: np.exp(-x / load), rates, chances)


def assert_holds(span, truth):
    """The 90% range is widened by half, to about 99%."""
    assert abs(span.value - truth) <= 0.75 * (span.high - span.low), (span, truth)


def blocked_line(rate):
    """Its true capacity is 2/3."""
    return Network([rate, 0], 1.0, [[0, 1], [0, 0]], buffer=[np.inf, 0])


def test_a_failure_that_is_never_drawn_leaves_the_brownian_wait_and_no_range():
    with pytest.warns(AccuracyWarning, match='failures of "1", and must see 200, which needs simulate='):
        found = analyze(Network(0.6, 1.0, arrival_scv=0, mtbf=1e7, mttr=2e4), simulate=EVENTS, rtol=0.03)
    wait = found.predicted.waiting_time.at(0)
    assert np.isnan(wait.low) and np.isnan(found.predicted.sojourn_time.low)
    assert wait.value == pytest.approx(booked_wait(0.6, *with_failures(1e7, 2e4)), rel=0.04)


def test_the_budget_that_is_named_gives_a_range_that_holds():
    net = Network(0.6, 1.0, arrival_scv=0, mtbf=2e4, mttr=200)
    (gap,) = simulated(net, 1_000_000, 0.0, 0).gaps
    found = simulated(net, int(float(gap.why.split("simulate=")[1])), 0.0, 0)
    assert found.settled.all()
    assert_holds(found.waiting_time().at(0), booked_wait(0.6, *with_failures(2e4, 200)))


def test_a_rare_failure_spoils_the_stations_that_it_feeds_or_blocks_and_no_other():
    routing = {"before": "fails", "fails": "after"}
    times = dict.fromkeys(["before", "fails", "after", "apart"], 1.0)
    breakdowns = {"mtbf": {"fails": 1e8}, "mttr": {"fails": 1e5}}
    net = Network({"before": 0.5, "apart": 0.5}, times, routing, buffer={"fails": 5}, **breakdowns)
    assert simulated(net, EVENTS, 0.0, 0).settled.tolist() == [False, False, False, True]


def test_a_rare_failure_that_a_pool_absorbs_costs_no_range():
    found = simulated(Network(3.0, 1.0, servers=6, mtbf=1e6, mttr=1e3), EVENTS, 0.0, 0)
    assert found.settled.all()
    assert_holds(found.waiting_time().at(0), pool_wait(3.0, 6, 200, 1e3, failure_rate=1e-6))


def test_the_loss_during_unseen_repairs_is_within_its_range():
    """Nearly all the loss comes while the server is down, which is for 0.3 of 1e5 / 1e8 of the time."""
    loss = simulated(Network(0.3, 1.0, buffer=12, mtbf=1e8, mttr=1e5), EVENTS, 0.0, 0).loss().at(0)
    assert loss.low <= 0.3 * 0.3e-3 <= loss.high


def test_a_rare_long_product_is_named():
    products = [
        {"name": name, "arrival_rate": rate, "arrival_scv": 0.5, "steps": [{"station": "mill", "service_time": time}]}
        for name, rate, time in (("pin", 0.6, 1), ("hull", 1e-8, 2e4))
    ]
    with pytest.warns(AccuracyWarning, match='jobs at the step "hull: 1"'):
        found = analyze(Shop(products=products), simulate=EVENTS, rtol=0.05)
    assert np.isnan(found.predicted.flow_time.low).all()


def test_a_tail_that_was_not_drawn_takes_the_formulas_range_away_too():
    """The law's scv is 1, and all of that comes from one job in a billion."""
    service = ciw.dists.Pmf([1, 2**15], [1 - 2**-30, 2**-30])
    laws = {"arrival_distributions": [ciw.dists.Deterministic(2)], "service_distributions": [service]}
    with pytest.warns(AccuracyWarning, match="so long and rare"):
        found = analyze(ciw.create_network(**laws, number_of_servers=[1]), simulate=EVENTS, rtol=0.05)
    assert np.isnan(found.predicted.waiting_time.low).all()


@settings(max_examples=6)
@given(load=st.floats(0.998, 1.03), seed=st.integers(0, 1000))
def test_a_line_at_or_over_its_true_capacity_has_not_settled(load, seed):
    assert not simulated(blocked_line(load * 2 / 3), EVENTS, 0.0, seed).settled.any()


def test_a_line_just_under_its_true_capacity_has_a_range():
    found = simulated(blocked_line(0.64), EVENTS, 0.0, 0)
    assert found.settled.all()
    assert_holds(found.waiting_time().at(0), blocked_line_wait(0.64, 1.0, 0, 2000))


def test_a_delay_that_never_fills_leaves_the_station_before_it_its_range():
    net = Network([1, 0], [0.5, 1e7], [[0, 1], [0, 0]], arrival_scv=0, servers=[1, np.inf])
    found = simulated(net, EVENTS, 0.0, 0)
    assert found.settled.tolist() == [True, False]
    assert_holds(found.sojourn_time(), 1e7 + 0.5 + booked_wait(1, [2.0], [1.0]))


@pytest.mark.parametrize(
    "net",
    [
        Network({"a": 0.5}, {"a": 1, "b": 1e3}, {"a": {"b": 3e-4}}, service_scv={"a": 0, "b": 6}, buffer={"b": 9}),
        Network({"a": 0.5}, {"a": 1, "m": 1, "b": 5e3}, {"a": {"m": 4e-5}, "m": "b"}, buffer={"m": 0, "b": 1}),
    ],
    ids=["by a variable station", "through another station"],
)
def test_rare_long_blockings_leave_no_range(net):
    assert not simulated(net, EVENTS, 0.0, 0).settled[0]


def test_rare_failures_leave_the_service_levels_a_range():
    """But for the 0.3% of jobs that meet a repair or its backlog, this is an M/M/1 queue."""
    found = analyze(Network(0.7, 1.0, mtbf=3e7, mttr=3e4), within=10, simulate=EVENTS, rtol=0.1).predicted
    on_time = found.served_within.at(0)
    assert on_time.low < (1 - 0.7 * np.exp(-3)) * (1 - 0.7e-3 / 0.3) < on_time.high < on_time.low + 0.02
