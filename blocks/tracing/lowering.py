"""From recorded operations to a CasADi function.

Scalar operations become CasADi's scalar expressions, SX. Array operations become its matrix expressions, MX, and call
one SX function for each layer of scalar operations between them. An array is stored as a column, in NumPy's order.
CasADi fills a matrix column by column, so reshaping such a column gives the transpose of the array.
"""

from __future__ import annotations

import collections
import math
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import NDArray

from . import operations
from .record import ELEMENTWISE, ArrayNode, Operations, Places, ancestors

_MOST_PIECES = 12
_DATA = 0


class Program(NamedTuple):
    """What a record needs for some results. `data` are the places of the numbers that are part of the function."""

    size: int
    operations: Operations
    variables: Places
    constants: Places
    data: Places
    numbers: NDArray[np.float64]


def lower(
    program: Program, name: str, groups: list[Places], tables: operations.Tables, is_whole: bool
) -> Any:
    """Return the function (variables, constants) → groups. With `is_whole` it is MX even without array nodes."""
    results = np.concatenate([np.zeros(0, dtype=np.intp), *groups])
    needed, used = ancestors(program.operations, program.size, results)
    if is_whole or any(node[0] == "array" for _, node in used):
        return _Graph(program, tables).function(name, used, groups)
    variables, constants = (
        casadi.SX.sym(letter, len(places))
        for letter, places in (("v", program.variables), ("p", program.constants))
    )
    known: dict[int, Any] = {}
    for places, column in (
        (program.variables, variables),
        (program.constants, constants),
        (program.data, program.numbers),
    ):
        wanted = np.flatnonzero(needed[places])
        known.update(zip(places[wanted].tolist(), casadi.SX(column[wanted.tolist()]).elements(), strict=True))
    return casadi.Function(name, [variables, constants], _scalars(used, known, [g.tolist() for g in groups]))


def _scalars(used: Operations, known: dict[int, Any], groups: list[list[int]]) -> list[Any]:
    for place, (operation, *operands) in used:
        known[place] = operations.elementwise(operation, *[known[i] for i in operands])
    return [casadi.densify(casadi.vcat([casadi.SX(0, 1), *(known[i] for i in group)])) for group in groups]


class _Graph:
    """Builds MX. Each place is an element of one of the `_columns`, or else data."""

    def __init__(self, program: Program, tables: operations.Tables) -> None:
        self._tables, self._numbers = tables, program.numbers
        self._columns: list[Any] = [None]
        self._column_of = np.zeros(program.size, dtype=np.intp)
        self._offset = np.zeros(program.size, dtype=np.intp)
        self._offset[program.data] = np.arange(len(program.data))
        self._inputs = [
            casadi.MX.sym("v", len(program.variables)),
            casadi.MX.sym("p", len(program.constants)),
        ]
        for places, column in zip((program.variables, program.constants), self._inputs, strict=True):
            self._define(places, column)

    def function(self, name: str, used: Operations, groups: list[Places]) -> Any:
        depths = np.zeros(len(self._offset), dtype=np.intp)
        is_shared = np.zeros(len(self._offset), dtype=bool)
        layers: dict[int, tuple[Operations, Operations]] = collections.defaultdict(lambda: ([], []))
        for place, node in used:
            if node[0] == "array":
                depth = max(depths[operand].max(initial=0) for operand in node.operands)
                depths[place : place + math.prod(node.shape)] = depth + 1
                for operand in node.operands:
                    is_shared[operand] = True
            else:
                depth = depths[place] = max(depths[node[1]], depths[node[-1]])
                for operand in node[1:]:
                    is_shared[operand] |= depths[operand] < depth
            layers[depth][node[0] == "array"].append((place, node))
        for group in groups:
            is_shared[group] = True
        for _, (scalars, arrays) in sorted(layers.items()):
            if scalars:
                self._add_layer(scalars, [place for place, _ in scalars if is_shared[place]])
            for place, node in arrays:
                self._define(
                    place + np.arange(math.prod(node.shape)), casadi.vec(casadi.densify(self._whole(node)))
                )
        return casadi.Function(name, self._inputs, [self._gather(group) for group in groups])

    def _define(self, places: Any, column: Any) -> None:
        self._column_of[places], self._offset[places] = len(self._columns), np.arange(len(places))
        self._columns.append(column)

    def _add_layer(self, scalars: Operations, results: list[int]) -> None:
        outside = {i for _, node in scalars for i in node[1:]} - {place for place, _ in scalars}
        given = np.array(sorted(outside, key=lambda i: (self._column_of[i], i)))
        inputs = casadi.SX.sym("x", len(given))
        known = dict(zip(given.tolist(), inputs.elements(), strict=True))
        layer = casadi.Function("layer", [inputs], _scalars(scalars, known, [results]))
        self._define(results, layer(self._gather(given)))

    def _gather(self, places: Places) -> Any:
        """Return any places as a column."""
        places = places.ravel()
        if not len(places):
            return casadi.MX(0, 1)
        sources = self._column_of[places]
        breaks = np.flatnonzero(np.diff(sources)) + 1
        if len(breaks) < _MOST_PIECES or len(breaks) < len(np.unique(sources)):
            return casadi.vcat([self._piece(piece) for piece in np.split(places, breaks)])
        distinct, inverse = np.unique(sources * len(self._offset) + places, return_inverse=True)
        return self._gather(distinct % len(self._offset)).nz[inverse.tolist()]

    def _piece(self, places: Places) -> Any:
        source, offsets = self._column_of[places[0]], self._offset[places]
        if source == _DATA:
            return self._tables.constant(self._numbers[offsets])
        column = self._columns[source]
        if not _is_run(offsets):
            return casadi.vec(column.nz[offsets.tolist()])  # of a single number, CasADi makes a row
        return column if len(offsets) == column.numel() else column[int(offsets[0]) : int(offsets[-1]) + 1]

    def _transposed(self, places: Places) -> Any:
        """Return the transpose of a matrix, by loops and not by a table of indices where that can be."""
        rows, columns = places.shape
        if rows > 1 and columns > 1:
            if (places == places[0]).all():
                return casadi.repmat(self._gather(places[0]), 1, rows)
            if (places[:, 0] == places.T).all() or (
                self._is_stored_by_columns(places) and not self._is_data(places)
            ):
                return self._transposed(places.T).T
        return casadi.reshape(self._gather(places), columns, rows)

    def _is_data(self, places: Places) -> bool:
        return bool((self._column_of[places] == _DATA).all())

    def _is_stored_by_columns(self, places: Places) -> bool:
        return _is_run(places.T.ravel()) and not _is_run(places.ravel())

    def _is_zero(self, places: Places) -> NDArray[np.bool_]:
        is_zero = self._column_of[places] == _DATA
        is_zero[is_zero] = self._numbers[self._offset[places[is_zero]]] == 0
        return is_zero

    def _sparse_transposed(self, places: Places, is_kept: NDArray[np.bool_], spare: int = 0) -> Any:
        ends = np.cumsum([0, *is_kept.sum(axis=1), *[0] * spare]).tolist()
        pattern = casadi.Sparsity(places.shape[1], len(places) + spare, ends, is_kept.nonzero()[1].tolist())
        column = casadi.vec(self._transposed(places)) if is_kept.all() else self._gather(places[is_kept])
        return casadi.sparsity_cast(column, pattern)

    def _product(self, a: Places, b: Places) -> Any:
        """Return (a b)ᵀ. CasADi's fastest loop is for a dense factor times a sparse one, so one is made sparse."""
        zeros_a, zeros_b = self._is_zero(a).mean(), self._is_zero(b).mean()
        prefers_columns = b.shape[1] == 1 and (self._is_data(a) or self._is_stored_by_columns(a))
        if zeros_b > max(zeros_a, 0.3) or (prefers_columns and zeros_a < 0.75):
            return self._dense_by_sparse(b.T, a.T).T
        return self._dense_by_sparse(a, b)

    def _dense_by_sparse(self, a: Places, b: Places) -> Any:
        is_kept = ~self._is_zero(a)
        if is_kept.mean() > 0.7:
            if b.shape[1] < 8:
                return casadi.mtimes(self._transposed(b), self._transposed(a))
            is_kept[:] = True
        spare = int(is_kept.all())
        sparse = self._sparse_transposed(a, is_kept, spare)
        product = casadi.mac(self._transposed(b), sparse, casadi.MX.zeros(b.shape[1], len(a) + spare))
        return product[:, : len(a)] if spare else product

    def _elementwise(self, node: ArrayNode) -> Any:
        if node.operation == "mul" and len(node.shape) == 2 and min(node.shape) > 1:
            for column, row in (node.operands, node.operands[::-1]):
                if column.shape == (node.shape[0], 1) and row.shape in (node.shape[1:], (1, node.shape[1])):
                    return self._dense_by_sparse(column, row.reshape(1, -1))
        spread = (
            self._gather(operand)
            if operand.size == 1
            else casadi.vec(
                self._transposed(np.broadcast_to(operand, node.shape).reshape(-1, node.shape[-1]))
            )
            for operand in node.operands
        )
        return operations.elementwise(node.operation, *spread)

    def _whole(self, node: ArrayNode) -> Any:
        operation, first, last = node.operation, node.operands[0], node.operands[-1]
        if operation in ELEMENTWISE:
            return self._elementwise(node)
        match operation:
            case "product":
                return self._product(first, last)
            case "sum":
                return casadi.sum1(self._transposed(first))
            case "cumsum":
                return operations.cumsum(self._transposed(first))
            case "det":
                return casadi.det(self._transposed(first), "qr", {"eps": 0.0})
            case "solve":
                return operations.solve(self._transposed(first.T), self._transposed(last.T)).T
            case "solve_lower" | "solve_upper":
                is_kept = np.tri(len(first), dtype=bool)
                matrix, is_kept = (first.T, is_kept.T) if operation == "solve_lower" else (first, is_kept)
                return casadi.solve(self._sparse_transposed(matrix, is_kept), self._transposed(last.T)).T
            case "pick":
                return self._gather(last).nz[self._gather(first)]
            case "look_up":
                return self._tables.look_up(node.table, self._gather(first))
            case _:
                return self._tables.search(node.table, self._gather(first), operation.removeprefix("search_"))


def _is_run(numbers: Places) -> bool:
    return bool((np.diff(numbers) == 1).all())
