"""What tells one job from another, in a form that is stored and holds across versions of JAX."""

from __future__ import annotations

import hashlib
import re
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.shapes import Stored

# Raise the edition with any change to how the library's own functions are traced.
TRACER = f"JAX {jax.__version__}, edition 2"


def digest(*parts: str | np.ndarray) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).tobytes())
        hashed.update(b"|")
    return hashed.hexdigest()


def rounded(numbers: np.ndarray) -> np.ndarray:
    """The numbers to 36 bits, since the last bits of a float64 depend on the machine's BLAS."""
    mantissa, exponent = np.frexp(numbers.astype(float))
    return np.asarray(np.ldexp(np.round(mantissa * 2.0**36), exponent - 36) + 0.0)


def rounded_text(settings: object) -> str:
    """Settings as text, with their floats to six digits: a tolerance may have been worked out, with round-off."""
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.6g}", repr(settings))


class Identity(NamedTuple):
    """A job, by what it computes.

    Attributes:
        exact: a digest of the model, the seed, the settings and the floats that its functions hold.
        traces: a digest of its functions' operations and derivative rules. Only one `tracer` gives the same again.
        probes: its functions' values and slopes at fixed points, above the room that round-off needs in each.
    """

    exact: str
    traces: str = ""
    probes: Float[np.ndarray, "2 probes"] = np.zeros((2, 0))
    tracer: str = TRACER

    @classmethod
    def from_dict(cls, stored: Stored) -> Identity:
        return cls(**stored)._replace(probes=np.array(stored["probes"], float).reshape(2, -1))

    def joined(self, other: Identity) -> Identity:
        """The identity of both parts together."""
        probes = np.concatenate([self.probes, other.probes], axis=1)
        return Identity(digest(self.exact, other.exact), digest(self.traces, other.traces), probes)

    def matches(self, other: Identity) -> bool:
        if self.exact != other.exact or self.probes.shape != other.probes.shape:
            return False
        if self.tracer == other.tracer and self.traces != other.traces:
            return False
        (ours, our_room), (theirs, their_room) = self.probes, other.probes
        return bool(np.all(np.abs(ours - theirs) <= our_room + their_room))
