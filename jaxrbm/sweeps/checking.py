"""Calls a sweep's `build` at many points, and checks the models together.

`build` is called with each point's plain numbers. Under `vmap`, an ordinary function can give another model without
any error, as through `round`, `2**-n` or a `try`, and no trial at a few points would show that.
"""

import collections
from collections.abc import Callable, Hashable, Sequence

import jax

from jaxrbm.compiling import shape_of
from jaxrbm.model import deferring, stacks
from jaxrbm.model.rbm import RBM, Model
from jaxrbm.shapes import Document


class Checker:
    """Builds models with their checks put off, for as long as `build` is seen to make one small RBM and return it.

    A `build` that makes several may rely on the checks of the others, so it is left to plain calls.
    """

    def __init__(self, build: Callable[[Document], Model], is_wanted: bool):
        self._build = build
        self._is_wanted = is_wanted

    def models(self, points: Sequence[Document]) -> list[RBM | None]:
        """The model of each point, or None where a plain call must build it or refuse it."""
        by_shape: dict[Hashable, dict[int, RBM]] = collections.defaultdict(dict)
        with jax.default_matmul_precision("highest"):
            for place, values in enumerate(points):
                if self._is_wanted and (model := self._unchecked(values)) is not None:
                    by_shape[shape_of(model)][place] = model
        models: list[RBM | None] = [None] * len(points)
        for alike in by_shape.values():
            for place, model in zip(alike, stacks.checked_together(list(alike.values()))):
                models[place] = model
        return models

    def _unchecked(self, values: Document) -> RBM | None:
        with deferring.checks_deferred() as made:
            try:
                model = self._build(values)
            except Exception:  # a plain call raises it again, if it is no effect of the deferring
                return None
        if len(made) == 1 and model is made[0] and type(model) is RBM and stacks.can_stack(model):
            return model
        self._is_wanted = False
        return None
