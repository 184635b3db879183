"""Finds the tones of a probe that the user has written, and has not declared."""

from __future__ import annotations

import math
from collections.abc import Mapping

import networkx as nx
import numpy as np
from bdsim.block import Block

from ...blocks.tracing.hidden_state import runs_user_code
from ...blocks.tracing.symbols import UntraceableError
from ..analysis.feedback.loops import plant_of, probes_at_random
from ..engines.traces.audit import impurities
from ..engines.traces.trace import Trace
from ..wiring.model import Model

_FEWEST_PERIODS = 20
"""A tone with fewer in the run is drift, unless it is the fastest."""
_MOST_PERIODS = 200_000
"""An output that resolved more would outgrow the memory."""


def own_tones(model: Model, duration: float, distrusted: Mapping[str, str]) -> list[float]:
    """Return the rad/s of the sines and remainders of the time in the user's part of a loop around a plant."""
    has_probe = model.is_probing or any(map(probes_at_random, model.order))
    if has_probe or not (suspects := _suspects(model)):
        return []
    try:
        with np.errstate(all="ignore"):
            trace = Trace(model, impurities(model, distrusted))
    except (UntraceableError, ValueError):
        return []
    found = {tone for block, tone in trace.oscillations() if block in suspects}
    turn, fastest = 2 * math.pi / duration, max(found, default=0.0)
    if not turn <= fastest <= _MOST_PERIODS * turn:
        return []
    return [tone for tone in found if tone >= min(fastest, _FEWEST_PERIODS * turn)]


def _suspects(model: Model) -> set[Block]:
    """Return the user's blocks that are in a loop with a plant, or feed one other than as the plant's load."""
    users = {block for block in model.order if runs_user_code(block)}
    if not users or not (users := users - (plant := plant_of(model))):
        return users
    graph = nx.DiGraph((source, block) for block, sources in model.sources.items() for source, _ in sources)
    loops = [part for part in nx.strongly_connected_components(graph) if len(part) > 1]
    controller = {block for loop in loops if loop & plant for block in loop - plant}
    graph.remove_nodes_from(plant)
    return users & controller.union(*(nx.ancestors(graph, block) for block in controller))
