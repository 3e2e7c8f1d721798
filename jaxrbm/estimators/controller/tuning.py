"""The numbers that the default method is tuned by. They change its cost, and never what its interval means."""

import dataclasses
import functools
import math

from jaxrbm.execution.devices import Strategy


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The tuning of the default method. The defaults suit a CPU."""

    # The first ladder is made for a relative accuracy in this range. A tighter one is approached in stages.
    tightest_accuracy: float = 2e-3
    loosest_accuracy: float = 0.05
    # Above this accuracy, the first step is twice as long.
    loose_accuracy: float = 0.025
    # With fewer station-steps than this at stake, the finer levels do not wait for the checks of level 0.
    small_work: float = 5e6

    # A bias is cured when it takes this share of the tolerance. Together they leave room for sampling error.
    step_share: float = 0.4
    settle_share: float = 0.15
    start_share: float = 0.1
    lcp_share: float = 0.15
    # It is not worth sampling beside biases that take this share and cannot be cured.
    hopeless_share: float = 0.75

    # The relative error that the LCP's iterations may leave: float32 shows no less, and more would uncouple the levels.
    least_lcp_error: float = 1e-5
    most_lcp_error: float = 0.02
    # The counts of iterations where nothing proves that they converge. Beyond these, a shorter step is the better cure.
    first_doubtful_iterations: int = 16
    most_doubtful_iterations: int = 128
    # On a GPU, this many faces are updated in turn for the launches that update all at once.
    faces_in_a_turn: int = 4

    # One round narrows an interval by at most this factor. Variances and biases are known no further ahead.
    most_narrowing: float = 4
    # A round aims at this share of the room for noise. Variances are noisy, so aiming at all of it would often miss.
    aim: float = 0.92
    # Rounds are cheap, and the widest output is often just unlucky. So a request for more than this many
    # times the work so far is met only for its `first_part`, and then worked out again.
    large_request: float = 1.2
    first_part: float = 1 / 3
    # The samples grow by this factor when the forecast says that they suffice, and they did not.
    least_growth: float = 1.25

    # The first step may be shortened this many times, each by a level, before the job gives up.
    shortenings: int = 4
    # No tolerance is attempted that is under this many times the round-off.
    round_off_room: float = 6
    # The station-steps spent looking for an output that has never varied, or for the samples of a heavy tail.
    search_work: float = 2e8

    # A fine level of the steady state settles for half as long if that time is over this many of its steps.
    halved_settle_steps: float = math.inf


TUNING = Tuning()


def tuning_for(strategy: Strategy) -> Tuning:
    """The tuning for a strategy. A GPU's extra samples are free, and its time goes with its rounds and longest path."""
    return _for_a_gpu(TUNING) if strategy.side_by_side else TUNING


@functools.lru_cache(1)
def _for_a_gpu(tuning: Tuning) -> Tuning:
    return dataclasses.replace(tuning, aim=0.75, large_request=math.inf, halved_settle_steps=512, small_work=math.inf)
