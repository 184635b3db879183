"""Arguments that are given by the parameters' names: a mapping, or a Series or DataFrame of pandas."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from . import arguments
from .arguments import Limits, Names, show

Init = TypeVar("Init", bound=Callable[..., None])

_MATRICES = ("gamma0", "hessian")
_NOT_PER_PARAMETER = ("plant", "hold", "reset", "options", "conditions", "terms")


def names_of(theta0: Any, argument: str = "theta0") -> Names:
    """Return the names that a value gives to the parameters, or () if it goes by position."""
    if not _is_keyed(theta0):
        return ()
    names = tuple(theta0.keys())
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise TypeError(
            f"{argument}={show(theta0)} does not name parameters; its keys must be text, as in {{'fan': 0.9}}"
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{argument} names {twice!r} twice; give each parameter its own name")
    return tuple(map(str, names))


@contextlib.contextmanager
def naming(names: Names) -> Iterator[None]:
    """Let the blocks that are built meanwhile, and the errors that are raised, go by these names."""
    token = arguments.NAMES.set(names)
    try:
        yield
    finally:
        arguments.NAMES.reset(token)


def by_position(names: Names, given: Mapping[str, Any], others: Mapping[str, Any] = {}) -> dict[str, Any]:
    """Return the `given` arguments, with each that goes by name put in the order of `names`.

    `others` holds, for an argument, the value of the parameters that it leaves out. Those that `bounds` leaves out
    are free.
    """
    with naming(names):
        return {
            argument: value
            if argument in _NOT_PER_PARAMETER
            else _bounds(value, names, others.get(argument))
            if argument == "bounds"
            else _ordered(argument, value, names, others.get(argument))
            for argument, value in given.items()
        }


def by_name(init: Init) -> Init:
    """Let a block's `__init__` take its per-parameter arguments by name, and its bounds in any form.

    The first such argument sets the order, which the block keeps as `parameter_names`.
    """
    signature = inspect.signature(init)

    @functools.wraps(init)
    def matched(self: Any, *args: Any, **kwargs: Any) -> None:
        call = signature.bind(self, *args, **kwargs)
        keyed = {key: _keys(key, value) for key, value in call.arguments.items()}
        keyed = {key: names for key, names in keyed.items() if names}
        names = (arguments.NAMES.get() or next(iter(keyed.values()))) if keyed else ()
        given = dict(call.arguments)
        if keyed:
            call.arguments.update(by_position(names, given))
            self.parameter_names = names
        with naming(names or arguments.NAMES.get()):
            if (bounds := call.arguments.get("bounds")) is not None:
                call.arguments["bounds"] = arguments.read_bounds(bounds, call.arguments.get("theta0"))
            init(*call.args, **call.kwargs)
        if keyed or bounds is not None:  # as plain data that cannot be misread, for `tune` and for files
            call.arguments.update({key: _keyed(call.arguments[key], names) for key in keyed})
            call.arguments.update({k: copy.deepcopy(v) for k, v in call.arguments.items() if _has_order(v)})
            self.built_with = call.args[1:], call.kwargs

    return matched  # type: ignore[return-value]


def in_order(block: Any, names: Names) -> Any:
    """Return the block, built again if it names some of these parameters in another order."""
    own = getattr(block, "parameter_names", ())
    if own == names or not set(own) & set(names):
        return block
    args, kwargs = block.built_with
    if any(not isinstance(value, Mapping) and _has_order(value) for value in (*args, *kwargs.values())):
        raise ValueError(
            f"{_disagreement(type(block).__name__, own, names)}, and has a list whose order is therefore unclear; "
            "give all of its arguments by name, or use one order"
        )
    with naming(names):
        return type(block)(*args, **kwargs)


def shared_names(blocks: Iterable[Any], declared: Names) -> Names:
    """Return a diagram's names, by default those that its blocks agree on. Refuse a block that reorders them."""
    named = {own: block for block in blocks if (own := getattr(block, "parameter_names", ()))}
    orders = [declared, *named] if declared else list(named)
    for own, block in named.items():
        if (first := next(other for other in orders if set(other) == set(own))) != own:
            raise ValueError(f"{_disagreement(f'block {block.name!r}', own, first)}; use one order in both")
    return declared or (orders[0] if len(orders) == 1 else ())


def changes_by_position(block: Any, changes: Mapping[str, Any], names: Names) -> dict[str, Any]:
    """Return new arguments for one of our blocks in the order of `names`. Parameters left out keep their values."""
    if not type(block).__module__.startswith("bdseek."):
        return dict(changes)
    names = getattr(block, "parameter_names", names)
    args, kwargs = block.built_with
    before = inspect.signature(type(block).__init__).bind(block, *args, **kwargs)
    before.apply_defaults()
    # A mapping of other things, such as the settings of a model, stays as it is.
    ours = {
        key: value for key, value in changes.items() if not isinstance(before.arguments.get(key), Mapping)
    }
    if hasattr(block, "parameter_names"):
        ours = dict(changes)
    others = by_position(names, {key: before.arguments.get(key) for key in ours})
    return {**changes, **by_position(names, ours, others)}


def _disagreement(subject: str, own: Names, names: Names) -> str:
    return f"{subject} has the parameters {show(list(own))}, where the diagram has {show(list(names))}"


def _has_order(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and np.size(np.array(value, dtype=object)) > 1


def _is_labelled(value: Any) -> bool:
    """Say whether a value is of pandas, with text for labels. One that is numbered goes by position."""
    return hasattr(value, "iloc") and any(isinstance(label, str) for label in value.keys())  # noqa: SIM118


def _is_keyed(value: Any) -> bool:
    return isinstance(value, Mapping) or _is_labelled(value)


def _keys(argument: str, value: Any) -> Names:
    if argument in _NOT_PER_PARAMETER:
        return ()
    if argument == "bounds" and isinstance(value, tuple | list):
        return next((names_of(side, argument) for side in value if _is_keyed(side)), ())
    if argument == "bounds" and _is_labelled(value) and value.ndim == 2 and value.shape[1] == 2:
        return names_of(value.T if _is_labelled(value.T) else value, argument)
    return names_of(value, argument)


def _keyed(value: Any, names: Names) -> dict[str, Any]:
    if isinstance(value, Limits):
        value = np.column_stack(value).tolist()
    elif np.ndim(value) == 2:
        value = [_keyed(row, names) for row in np.asarray(value)]
    return dict(zip(names, np.asarray(value).tolist(), strict=True))


def _entries(argument: str, value: Any, names: Names, others: Any = None) -> list[Any]:
    """Return the entry for each name. `others` has one for each name too, or is None if all are required."""
    keys = names_of(value, argument)
    if not names:
        raise ValueError(
            f"{argument} goes by name, but the parameters have no names; give them with "
            f"theta0={{{keys[0]!r}: ..., ...}}, or make {argument} a list"
        )
    if unknown := [key for key in keys if key not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, which is not a parameter; the parameters are {show(list(names))}"
        )
    if others is None and (missing := [name for name in names if name not in keys]):
        raise ValueError(f"{argument} has no value for {missing[0]!r}; give one for every parameter")
    return [value[name] if name in keys else others[i] for i, name in enumerate(names)]


def _ordered(argument: str, value: Any, names: Names, others: Any) -> Any:
    if not _is_keyed(value):
        return value
    if _is_labelled(value) and not set(value.keys()) & set(names):
        if names:
            arguments.warn(
                f"the labels of {argument}, {show(list(value.keys()))}, are not the parameters' names, "
                f"{show(list(names))}, so it is read by position; use those names, or pass a list"
            )
        return value.to_numpy()
    is_matrix = argument in _MATRICES
    can_fill = others is not None and not is_matrix and np.shape(others) in ((), (len(names),))
    entries = _entries(argument, value, names, np.broadcast_to(others, len(names)) if can_fill else None)
    if is_matrix and all(_is_keyed(entry) or hasattr(entry, "iloc") for entry in entries):
        return np.array([_ordered(f"{argument}'s column", entry, names, None) for entry in entries]).T
    numbers = [
        arguments.number(f"{argument}[{name!r}]", entry, finite=False)
        for name, entry in zip(names, entries, strict=True)
    ]
    return np.diag(numbers) if is_matrix else np.array(numbers)


def _bounds(value: Any, names: Names, others: Any) -> Any:
    n = len(names)
    if isinstance(value, tuple | list) and len(value) == 2 and any(map(_is_keyed, value)):
        low, high = (
            arguments.side_of_bounds(_ordered("bounds", side, names, free), free)
            for side, free in zip(value, (-np.inf, np.inf), strict=True)
        )
        return Limits(low, high)
    if not _is_keyed(value) and not (hasattr(value, "columns") and _is_labelled(value.T)):
        return value
    if hasattr(value, "columns") and not set(value.columns) & set(names):
        value = value.T
    kept = np.column_stack(arguments.bounds(others, np.full(n, np.nan))) if n else None
    pairs = []
    for name, pair in zip(names, _entries("bounds", value, names, kept), strict=True):
        sides = (pair.lb, pair.ub) if hasattr(pair, "lb") else (None, None) if pair is None else pair
        if not np.iterable(sides) or isinstance(sides, str | Mapping) or len(list(sides)) != 2:
            raise ValueError(
                f"bounds[{name!r}]={show(pair)} is not a pair; write (low, high), with None for no bound"
            )
        pairs.append(
            [
                free if side is None else arguments.number(f"bounds[{name!r}]", side, finite=False)
                for side, free in zip(sides, (-np.inf, np.inf), strict=True)
            ]
        )
    return Limits(*np.array(pairs).T)
