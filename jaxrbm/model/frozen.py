"""The base of every model: a pytree that cannot be changed."""

from collections.abc import Iterable
from typing import ClassVar, Self

import jax

from jaxrbm.shapes import Stored


class Frozen:
    """An immutable pytree whose leaves are `_fields`.

    JAX rebuilds it without `__init__`, since a tree of gradients or of batched leaves is no valid model.
    """

    _fields: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._fields]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[object, ...], children: Iterable[object]) -> Self:
        model = object.__new__(cls)
        # A model pickled by an earlier release lacks the last of each, and has the class's defaults for them.
        vars(model).update([*zip(cls._fields, children), *zip(cls._static, static)])
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; use .replace({name}=...)")

    def __reduce__(self) -> tuple[object, ...]:
        children, static = self._flatten()
        return self._unflatten, (static, [child for _, child in children])

    def replace(self, **changes: object) -> Self:
        """A checked copy with some arguments changed."""
        return type(self)(**{**self._arguments(), **changes})

    def _arguments(self) -> Stored:
        return {name: getattr(self, name) for name in self._fields + self._static}


def arguments_of(model: Frozen) -> Stored:
    """The arguments that make this model again."""
    return model._arguments()
