"""At finite times, which of the given states each path starts from. They take turns, so that none is left to chance.

A path starts from the state that its key names. So the keys are moved a little, to name the states in turn. Two
samples in a row have the same starts, and their difference shows the variance that the starts do not explain.
"""

import functools

import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxrbm.paths import noise
from jaxrbm.shapes import Keys

_TURN = 2**32 - 1  # the index of the noise that says which state is first. No path has it


@functools.lru_cache(4)
def _order(states: int) -> UInt32[np.ndarray, " states"]:
    """The states in a shuffled order, so that any run of them is a fair sample."""
    return np.random.RandomState(0).permutation(states).astype(np.uint32)  # a generator that NumPy has frozen


def path_keys(seed: UInt32[Array, "2 ..."], indices: Array, stream: Array, states: int = 1, group: int = 1) -> Keys:
    """The keys of the paths with these indices, which start from so many `states`. It works on the host too.

    Args:
        group: the paths in a sample.
    """
    arrays = indices.__array_namespace__()
    first_word, second_word = noise.threefry(seed, indices, stream)
    if states > 1:
        count = np.uint32(states)
        first_turn = noise.threefry(seed, arrays.full_like(indices, np.uint32(_TURN)), stream)[0] % count
        # In groups of two, the paths 0 to 7 take the turns 0, 1, 0, 1, 2, 3, 2, 3.
        turns = indices // np.uint32(2 * group) * np.uint32(group) + indices % np.uint32(group)
        picks = arrays.asarray(_order(states))[(first_turn + turns % count) % count]
        # The state is the first word modulo the count, so this replaces that remainder alone.
        first_word = first_word // count % np.uint32(2**32 // states) * count + picks
    keys: Keys = arrays.stack([first_word, second_word], axis=-2)
    return keys


def variance_with_turns(
    whole: Float[np.ndarray, " outputs"], within: Float[np.ndarray, " outputs"], paths: int, samples: int, states: int
) -> Float[np.ndarray, " outputs"]:
    """The variance that independent samples would have if their mean were as accurate as that of these.

    The starts add to it only by the last round of turns, which leaves some states out.

    Args:
        whole: the samples' variance.
        within: the part of it that remains when their starts are given.
    """
    turns = paths // 2
    last_round = turns % states
    share_of_starts = 2 * last_round * (1 - last_round / states) / turns
    if samples < paths:  # a group may hold every state, and then that formula misses the last round
        share_of_starts = max(share_of_starts, 4 / samples)
    return np.asarray(within + share_of_starts * np.maximum(whole - within, 0))
