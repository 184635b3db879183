"""The `Roles` of a model: its signals by their labels, and its goal and limits as its blocks declare them."""

from __future__ import annotations

import math
import weakref
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.core.base import Part
from ...wiring import bdsim_adapter as adapter
from ...wiring.bdsim_adapter import PortOf
from ...wiring.model import Model
from ..roles import LABELS, REPORTS, Roles, declared_in
from .sides import Sides, by_short_name, sides_of

_roles: weakref.WeakKeyDictionary[Model, Roles] = weakref.WeakKeyDictionary()


def roles_of(model: Model) -> Roles:
    """Return the description of a model's loop."""
    if model not in _roles:
        _roles[model] = _completed(model)
    return _roles[model]


def declared_by(blocks: Iterable[Block], key: str) -> list[Any]:
    """Return what these blocks declare under one key of `declares`."""
    values = (block.declares.get(key) for block in blocks if isinstance(block, Part))
    return [value for value in values if value is not None]


def first_inverse_hessian(model: Model, blocks: Collection[Block]) -> Array | None:
    """Return Γ at t = 0: the signal with that label, or else the output "gamma" of a block with a state."""
    ports = [_output(model, name) for name in labelled_in(model, LABELS["inverse_hessian"], blocks)]
    for block in blocks:
        if block.nstates and "gamma" in (names := adapter.port_names(block, "output")):
            ports.append((block, names.index("gamma")))
    matrices = (np.atleast_2d(block.outport_value(port)) for block, port in ports)
    return next((matrix for matrix in matrices if matrix.shape == matrix.shape[::-1]), None)


def goal_of(model: Model, blocks: Collection[Block]) -> str | None:
    """Return "min" or "max", as it is stated, or as these blocks declare it. A negative Γ turns it round."""
    if stated := _stated(model, "goal"):
        return stated
    goals, gamma = set(declared_by(blocks, "goal")), first_inverse_hessian(model, blocks)
    if len(goals) > 1 or (not goals and gamma is None):
        return None
    return "max" if ("max" in goals) != (gamma is not None and gamma[0, 0] < 0) else "min"


def labelled_in(model: Model, label: str, blocks: Collection[Block]) -> list[str]:
    """Return the names of those outputs of these blocks that have a label, in any subsystem."""
    names = [name for name in model.taps if name.rpartition("/")[2] == label and name in model.signals]
    return [n for n in names if model.signals[n].port is not None and model.signals[n].block in blocks]


def _completed(model: Model) -> Roles:
    sides = sides_of(model.original)
    deployed, guesses = sides.names(sides.deployed), list(sides.doubts.values())
    controller = {model.blocks[name]: None for name in deployed if name in model.blocks}
    anywhere = model.sources.keys()

    def signal(label: str, size: int | None = None, blocks: Collection[Block] = controller) -> str | None:
        names = labelled_in(model, label, blocks)
        name = label if label in names else names[0] if len(names) == 1 else None
        if name and size is not None and math.prod(model.signals[name].shape) != size:
            guesses.append(f"the signal {name!r} plays no role, since it does not have {size} entries")
            return None
        return name

    def labelled_or_named(role: str, size: int | None) -> str | None:
        name = signal(LABELS[role], size)
        if name is None and (name := _named_like(model, role, size, controller)):
            guesses.append(f"block {name!r} is taken to give the {role.replace('_', ' ')}, for its name")
        return name

    theta = signal("theta", blocks=anywhere)
    command = _command(model, sides) or (_output(model, theta) if theta else None)
    n = int(np.prod(model.shapes.get(command) or ())) if command else None
    gamma = labelled_or_named("inverse_hessian", n and n * n)
    sizes = {"uncertainty": n, "noise": 1, "status": 1, "rejected": 1}
    conditions = by_short_name(sides.conditions)
    return Roles(
        plant=sides.names(sides.plant),
        deployed=deployed,
        theta=theta,
        estimate=labelled_or_named("estimate", n),
        cost=signal("J", blocks=anywhere),
        margins=signal("margins", blocks=anywhere),
        hessian=None if gamma else signal("hessian", n and n * n),
        inverse_hessian=gamma,
        conditions=conditions,
        holds=tuple(name for name, label in conditions.items() if declared_in(sides.loop).conditions[label]),
        reports={label: name for label in REPORTS if (name := signal(label, sizes.get(label)))},
        goal=goal_of(model, controller),
        bounds=_limit(model, command, "bounds"),
        max_rate=_limit(model, command, "max_rate"),
        probes=tuple(model.tones.tolist()),
        delay=max(declared_in(level).delay for level in model.levels),
        lag=_stated(model, "lag"),
        guesses=tuple(guesses),
    )


def _output(model: Model, signal: str) -> PortOf:
    return model.signals[signal].block, model.signals[signal].port or 0


def _command(model: Model, sides: Sides) -> PortOf | None:
    """Return the output that drives the plant, if there is only one."""
    return model.output_named(sides.commands[0]) if len(sides.commands) == 1 else None


def _limit(model: Model, command: PortOf | None, key: str) -> Any:
    """Return a limit on θ as it is stated, or as the last block declares it. What follows a limit may undo it."""
    limits = [_stated(model, key), *declared_by([command[0]] if command else [], key)]
    return next((limit for limit in limits if limit is not None), None)


def _stated(model: Model, key: str) -> Any:
    values = (vars(declared_in(level))[key] for level in model.levels)
    return next((value for value in values if value is not None), None)


def _named_like(model: Model, role: str, size: int | None, controller: Collection[Block]) -> str | None:
    """Return the block of a hand-wired diagram that has a role's label for its name, and a state of the right size."""
    if any(role in declared_in(level).absent for level in model.levels):
        return None
    block: Any = model.blocks.get(LABELS[role])
    fits = block in controller and block.hasstate and math.prod(model.signals[LABELS[role]].shape) == size
    return LABELS[role] if fits else None
