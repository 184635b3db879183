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
from ...wiring.model import Model
from ..roles import LABELS, REPORTS, Roles, declared_in
from .sides import by_short_name, sides_of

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
    ports = [model.signals[name][:2] for name in labelled_in(model, LABELS["inverse_hessian"], blocks)]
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
    controller = [model.blocks[name] for name in deployed if name in model.blocks]

    def signal(label: str, size: int | None = None, blocks: Collection[Block] = controller) -> str | None:
        names = labelled_in(model, label, blocks)
        name = label if label in names else names[0] if len(names) == 1 else None
        if name and size is not None and math.prod(model.signals[name].shape) != size:
            guesses.append(f"the signal {name!r} plays no role, since it does not have {size} entries")
            return None
        return name

    theta = signal("theta", blocks=model.order)
    command = model.signals[theta][:2] if theta else None
    if len(sides.commands) == 1:
        everything = {adapter.name_of(block): block for block in (*model.subsystems, *model.order)}
        block, port = sides.commands[0]
        command = model.origin((everything[block.name], port)) if block.name in everything else command
    n = math.prod(model.shapes.get(command) or ()) if command else None
    square = n and n * n
    found = {"estimate": signal("theta_hat", n), "inverse_hessian": signal("gamma", square)}
    for role, size in (("estimate", n), ("inverse_hessian", square)):
        if not found[role] and (name := _named_like(model, role, size, controller)):
            found[role] = name
            guesses.append(f"block {name!r} is taken to give the {role.replace('_', ' ')}, for its name")
    sizes = {"uncertainty": n, "noise": 1, "status": 1, "rejected": 1}
    conditions = by_short_name(sides.conditions)
    limits = {
        key: next(iter(declared_by([command[0]], key)), None) if command else None
        for key in ("bounds", "max_rate")
    }
    return Roles(
        plant=sides.names(sides.plant),
        deployed=deployed,
        theta=theta,
        cost=signal("J", blocks=model.order),
        margins=signal("margins", blocks=model.order),
        hessian=None if found["inverse_hessian"] else signal("hessian", square),
        conditions=conditions,
        holds=tuple(name for name, label in conditions.items() if declared_in(sides.loop).conditions[label]),
        reports={label: name for label in REPORTS if (name := signal(label, sizes.get(label)))},
        goal=goal_of(model, controller),
        probes=tuple(model.tones.tolist()),
        delay=max(declared_in(level).delay for level in model.levels),
        lag=_stated(model, "lag"),
        guesses=tuple(guesses),
        **found,
        **{key: own if (stated := _stated(model, key)) is None else stated for key, own in limits.items()},
    )


def _stated(model: Model, key: str) -> Any:
    values = (vars(declared_in(level))[key] for level in model.levels)
    return next((value for value in values if value is not None), None)


def _named_like(model: Model, role: str, size: int | None, controller: list[Block]) -> str | None:
    """Return the block of a hand-wired diagram that has a role's label for its name, and a state of the right size."""
    if any(role in declared_in(level).absent for level in model.levels):
        return None
    block = model.blocks.get(LABELS[role])
    fits = block in controller and block.hasstate and math.prod(model.signals[LABELS[role]].shape) == size
    return LABELS[role] if fits else None
