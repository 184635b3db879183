"""How a scheme that chose its own frequencies is built again for a sample time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

SCHEMES: dict[str, Callable[..., Any]] = {}
"""bdseek's schemes by name, which they enter themselves. A diagram file can name no other."""

WHOLE_BLOCK = "*"


@dataclasses.dataclass(frozen=True)
class Refit:
    """Called with a sample time, it gives the diagram again with frequencies that suit it.

    scheme, arguments  the call that made the diagram, without the plant
    chosen             by block, the arguments that the user has set since, or `WHOLE_BLOCK`
    """

    build: Callable[..., Any]
    scheme: str
    arguments: Mapping[str, Any]
    chosen: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, scheme: Callable[..., Any], plant: Any, arguments: Mapping[str, Any]) -> Refit:
        """Return the refit of `scheme(plant, **arguments)`."""
        arguments = {name: value for name, value in arguments.items() if name not in ("plant", "dt")}
        return cls(functools.partial(scheme, plant, **arguments), scheme.__name__, arguments)

    def __call__(self, dt: float) -> Any:
        return self.build(dt=dt)

    def then(self, edit: Callable[[Any], Any], block: str, arguments: Iterable[str]) -> Refit:
        """Return the refit of the diagram after an edit, which sets these arguments of a block."""
        listed = sorted({*self.chosen.get(block, ()), *arguments})
        chosen = {**self.chosen, block: listed} if listed else self.chosen
        return dataclasses.replace(self, build=functools.partial(_edited, self, edit), chosen=chosen)


def _edited(refit: Refit, edit: Callable[[Any], Any], dt: float) -> Any:
    return edit(refit(dt))
