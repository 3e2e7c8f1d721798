"""The numbers that the default estimator is tuned by. They change its cost, and never what its interval means."""

import dataclasses

from jaxrbm.execution.devices import Strategy


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The defaults suit a CPU."""

    # The first ladder.
    burn_in: float = 4  # relaxation times
    window: float = 3  # burn-ins over which level 0 averages, so that a quarter of its steps go to the burn-in
    loose: float = 0.025  # the accuracy above which the first step is twice as long
    accuracies: tuple[float, float] = (2e-3, 0.05)  # that it is made for; a tighter one is approached in stages
    settle_steps: tuple[int, int] = (256, 2048)  # the range of a fine level's first time to settle, in its own steps
    halved_settle_steps: float = float("inf")  # above this many, that time is halved
    rung_steps: int = 32  # at each coarser step before a short level. Two steps' worth of the last settle a station
    unsettled_steps: int = 256  # in the burn-in of a model that a pilot run never saw settle
    least_for_controls: int = 64  # paths of level 0: a fold's nine coefficients are fitted on three quarters of them
    least_looks: int = 128  # paths of each level at finite times
    # A differentiated f has control variates up to so many outputs, or so many outputs times stations.
    controlled_outputs: int = 16
    control_weights: int = 2**16
    faint: float = 0.25  # of its size: if others spill no more into any station, the work's controls add nothing
    narrow_paths: int = 4  # of each level, for an average over very many stations, which is normal however few they are
    narrow_noise: float = 0.8  # the half-width that they give, times the root of the number of stations
    small_work: float = 5e6  # with less at stake, finer levels need not wait for the first level's checks

    # The shares of the tolerance at which a bias is cut. Together they leave room for sampling error.
    step_share: float = 0.4
    settle_share: float = 0.15
    start_share: float = 0.1
    lcp_share: float = 0.15
    hopeless_share: float = 0.75  # a bias that cannot be cut and takes this much is not worth sampling beside

    # The LCP.
    lcp_errors: tuple[float, float] = (1e-5, 0.02)  # the least that float32 shows; the most that couples levels
    # The first and the most iterations where nothing proves that they converge. A shorter step is the better cure.
    doubtful_iterations: tuple[int, int] = (16, 128)
    faces_in_a_turn: int = 4  # that an ordered iteration updates on a GPU in the launches of one simultaneous turn

    # Allotting samples.
    stage: float = 4  # by which one round may narrow an interval. Variances and biases are known no further ahead
    aim: float = 0.92  # of the room for noise. Variances are noisy, so aiming at all of it would often miss
    # Rounds are cheap, and the widest output is often just unlucky. So a request for more than this many
    # times the work so far is met only for its `first_part`, and then worked out again.
    large_request: float = 1.2
    first_part: float = 1 / 3
    least_growth: float = 1.25  # of the samples, when the forecast says that they suffice and they did not

    # Giving up.
    shortenings: int = 4  # of the first step, each by a level
    doublings: int = 7  # of the burn-in, where nothing proves that the paths settle
    most_steps: int = 2**24  # in a burn-in or a settling time
    round_off_room: float = 6  # times the round-off, below which no tolerance is attempted
    search_work: float = 2e8  # station-steps spent looking for an output that has never varied

    # Rare tails.
    rare: float = 5e-3  # a probability above which plain sampling is kept, whatever the tolerance
    plain_looks: float = 2e5  # independent looks that cost as much as the fewest ensembles
    leans: tuple[float, ...] = (0.0, 0.4, 1.0)
    quick_event: float = 2  # how much sooner its stations must relax than the slowest, for plain paths to burn in first
    approach_steps: int = 64  # of those paths, in the slowest station's time scale
    scouts: int = 4  # ensembles for each lean
    depths: tuple[float, float] = (8.0, 70.0)  # float32 holds weights down to exp(-87)
    spare_depth: float = 2.5  # so that several paths are beyond the last threshold
    most_spread: float = 2.0  # the ensembles' variance over their mean squared, up to which skew can be judged
    largest_ensemble: int = 2048  # paths


TUNING = Tuning()


def tuning_for(strategy: Strategy) -> Tuning:
    """A GPU's extra samples are free and its extra rounds are not, and its time goes with the longest path."""
    if not strategy.side_by_side:
        return TUNING
    never = float("inf")
    return dataclasses.replace(TUNING, aim=0.75, large_request=never, halved_settle_steps=512, small_work=never)
