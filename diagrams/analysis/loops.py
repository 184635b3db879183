"""Finds the seeking loop of a diagram from its wiring, whatever its blocks are."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import bdsim
import networkx as nx
import numpy as np
from bdsim.block import Block

from ...blocks.bounded.compensation import PhaseLead
from ...blocks.bounded.integrators import Integrator
from ...blocks.core.arguments import Array
from ...blocks.core.sampled import Sampled
from ...blocks.dithered.dither import Correlator, DerivativeEstimator
from ...blocks.dithered.scheduled import HarmonicObserver
from ...blocks.plants.models import LinearSystem
from ...blocks.signals.filters import LowPass, Washout
from ...blocks.signals.leads import Differentiator
from ...blocks.tracing.hidden_state import is_library
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.model import Model, waveform_frequency

_LINEAR = (
    *(getattr(bdsim.blocks, name) for name in ("Sum", "Gain", "Integrator", "LTI_SS", "Mux", "DeMux")),
    *(Integrator, LinearSystem, LowPass, Washout),
)
WHAT_A_LOOP_NEEDS = (
    "that needs a source with `tones`, a block that mixes them with the cost, and feedback through a block named "
    "'plant' or marked is_plant. Of a sampled loop, pass the scheme that it was made from"
)


@dataclass(frozen=True)
class Loop:
    """A feedback loop through a plant, in which some block multiplies or modulates the cost by a probe.

    members       the blocks on a cycle through the plant, in the order of evaluation
    sources       the blocks that generate the probes
    theta         the outputs that make up θ
    cost          the output at which the controller meets J; None if the plant is outside the diagram
    path          the blocks from θ to that cost
    outside       the blocks that feed the path without being in the loop: loads, noise, a moving optimum
    integrators   the blocks whose states hold θ
    is_game       whether its controllers read different costs
    """

    model: Model
    members: list[Block]
    sources: list[Block]
    theta: list[PortOf]
    cost: PortOf | None
    path: list[Block]
    outside: list[Block]
    integrators: list[Block]
    is_game: bool

    @property
    def probes(self) -> Array:
        """The probing frequencies, in the order of the parameters if each has its own."""
        return np.concatenate([np.zeros(0), *(tones_of(block) for block in self.sources)])

    @property
    def random_probe(self) -> Block | None:
        """The block that probes at random, if one does."""
        return next((block for block in (*self.sources, *self.members) if _probes_at_random(block)), None)

    @property
    def obstacle(self) -> str | None:
        """Why the plant's steady cost does not tell what the loop will do, if it does not."""
        if self.is_game:
            return "its controllers read different costs, as the players of a game do"
        if any(isinstance(block, Differentiator) for block in self.members):
            return "it acts on the rate of J, and does not wait for the plant to settle"
        return None

    @property
    def is_as_built(self) -> bool:
        """Whether the controller is made of our blocks and of sums, so that no other can have changed a sign."""
        return all(
            (is_library(type(block)) and hasattr(block, "built_with"))
            or (isinstance(block, bdsim.blocks.Sum) and set(block.signs) == {"+"})
            or (isinstance(block, bdsim.blocks.Prod) and set(block.ops) == {"*"})
            for block in self.controller
        )

    @property
    def is_limited(self) -> bool:
        """Whether bounds or margins hold θ in, so that the plant need have no extremum."""
        return self.bounds is not None or bool(_labelled(self.model, "margins", self.members))

    def name_of(self, i: int) -> str:
        """Return a parameter's name for a message."""
        names = self.model.parameter_names
        return repr(names[i]) if len(names) == len(self.theta0) else f"θ[{i}]"

    @property
    def theta0(self) -> Array:
        """θ at t = 0."""
        return np.concatenate([np.ravel(block.outport_value(port)) for block, port in self.theta]).astype(
            float
        )

    @property
    def controller(self) -> list[Block]:
        """The members that are not between θ and J."""
        return [block for block in self.members if block not in self.path]

    @property
    def estimates_hessian(self) -> bool:
        """Whether the controller carries a matrix about, and so listens to the products of the probes."""
        return any(
            len(shape or ()) == 2 for block in self.controller for shape in _output_shapes(self, block)
        )

    @property
    def order(self) -> int:
        """Which derivative of J the loop drives to zero."""
        return min((b.order for b in self.controller if isinstance(b, DerivativeEstimator)), default=1)

    @property
    def has_harmonics(self) -> bool:
        """Whether the probes are of some other shape than a sine."""
        shapes = [getattr(block, "probe", "sine") for block in (*self.sources, *self.members)]
        shapes += [block.wave for block in self.sources if isinstance(block, bdsim.blocks.WaveForm)]
        return any(isinstance(shape, str) and shape != "sine" for shape in shapes)

    @property
    def compensated_lag(self) -> Array:
        """The lag in radians that the controller expects at each probe."""
        for block in self.controller:  # `tune` changes a block, and not what its scheme declared
            if isinstance(block, Correlator | PhaseLead | HarmonicObserver) and np.any(block.lag):
                return np.atleast_1d(block.lag)
        declared = self.model.declared_lag
        return self.probes * self.model.declared_delay + (0.0 if declared is None else declared)

    @property
    def gamma0(self) -> Array | None:
        """Γ at t = 0, if some block gives it."""
        for block in self.controller:
            if block.nstates and "gamma" in (names := adapter.port_names(block, "output")):
                return np.atleast_2d(block.outport_value(names.index("gamma")))
        return None

    @property
    def goal_sign(self) -> float | None:
        """+1 if the controller is set to minimise, −1 to maximise, and None if it does not say."""
        signs = [block.sign for block in self.controller if isinstance(getattr(block, "sign", 0), float)]
        if (gamma0 := self.gamma0) is not None:
            signs.append(np.sign(gamma0[0, 0]))
        return float(math.prod(signs)) if signs else None

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """The limits on θ, if any is finite."""
        for block in self.controller:
            limits = getattr(block, "bounds", None)
            if isinstance(limits, tuple) and len(limits) == 2 and np.isfinite(limits).any():
                return limits
        return None


def find_loops(model: Model) -> list[Loop]:
    """Return the seeking loops of a model. Controllers that share a plant make one loop."""
    if not any(_probes(block) for block in model.order):
        return []
    feeders = {block: [source for source, _ in sources] for block, sources in model.sources.items()}
    if model.external is not None:  # the plant is outside, between the OUTPORT and the INPORT
        feeders[model.external] = [block for block, _ in model.results]
    readers: dict[Block, list[Block]] = {block: [] for block in feeders}
    for block, sources in feeders.items():
        for source in sources:
            readers[source].append(block)

    loops, seen = [], set()
    for plant in model.order:
        if plant not in seen and (is_plant(plant) or plant is model.external):
            members = _reach(feeders[plant], feeders.get) & _reach(readers[plant], readers.get)
            seen |= members
            if members and (loop := _as_loop(model, members, feeders)):
                loops.append(loop)
    return loops


def may_seek(model: Model) -> bool:
    """Say whether a model could be a seeking loop at all. That takes feedback, and a block in it that is not linear."""
    graph = nx.DiGraph((source, block) for block, ports in model.sources.items() for source, _ in ports)
    if model.external is not None:
        graph.add_edges_from((block, model.external) for block, _ in model.results)
    return any(
        len(cycle) > 1 and not all(isinstance(block, _LINEAR) for block in cycle)
        for cycle in nx.strongly_connected_components(graph)
    )


def is_plant(block: Block) -> bool:
    """Say whether a block models the real system."""
    return bool(getattr(block, "is_plant", False)) or "plant" in adapter.name_of(block).split("/")


def tones_of(block: Block) -> Array:
    """Return the frequencies that a block generates, in rad/s."""
    if isinstance(block, bdsim.blocks.WaveForm):
        return np.array([waveform_frequency(block)])
    return np.ravel(getattr(block, "tones", ())).astype(float)


def _as_loop(model: Model, members: set[Block], feeders: dict[Block, list[Block]]) -> Loop | None:
    ordered = [block for block in model.order if block in members]
    plants = {block for block in ordered if is_plant(block) or block is model.external}

    def outside_of(blocks: Iterable[Block]) -> set[Block]:
        def beyond(block: Block) -> list[Block]:
            return [source for source in feeders[block] if source not in members]

        return _reach([source for block in blocks for source in beyond(block)], beyond)

    mixers, sources = list[Block](), set[Block]()
    # A clocked seeker chooses its own probes, and all its clocked blocks may learn from the cost.
    is_clocked = any(isinstance(block, Sampled) and _probes_at_random(block) for block in ordered)
    for block in ordered:
        found = {source for source in outside_of([block]) if _probes(source)}
        found |= {source for source in (block, *feeders[block]) if _gives_angle(source)}
        found |= {source for source in feeders[block] if _probes_at_random(source) and not is_clocked}
        if is_clocked and isinstance(block, Sampled) and block not in plants:
            mixers.append(block)
            continue
        if found and block not in plants and not _only_adds(model, block):
            mixers.append(block)
            sources |= found
    if not mixers:
        return None

    theta = _theta_ports(model, ordered, plants, mixers)
    if not theta or any(model.shapes[port] is None for port in theta):
        return None
    is_open = model.external in members
    # A block that is tuned to the probes, such as one that compensates a lag, is the controller's.
    tuned = {block for block in ordered if block not in plants and hasattr(block, "omega")}
    probed = {block for block in ordered if outside_of([block]) & sources}
    downstream = _downstream(model, theta, members, {*mixers, *sources, *tuned, *probed})
    cost = _cost_port(model, mixers, downstream)
    if cost is None:
        return None
    costs = {
        _origin(model, port, plants) for mixer in mixers if (port := _cost_port(model, [mixer], downstream))
    }

    def within(block: Block) -> list[Block]:
        return [source for source in feeders[block] if source in downstream]

    path = _reach([cost[0]], within)
    outside = outside_of(path)
    return Loop(
        model,
        ordered,
        [block for block in model.order if block in sources],
        theta,
        None if is_open else cost,
        [block for block in ordered if block in path],
        [block for block in model.order if block in outside],
        [holder for port in theta if (holder := _integrator_behind(model, port, members))],
        len(costs) > 1,
    )


def _probes_at_random(block: Block) -> bool:
    return bool(getattr(block, "probes_at_random", False))


def _probes(block: Block) -> bool:
    return len(tones_of(block)) > 0 or _probes_at_random(block)


def _origin(model: Model, cost: PortOf, plants: set[Block]) -> PortOf:
    """Return the signal that a cost is a filtered copy of."""
    while cost[0] not in plants and cost[0].nin == cost[0].nout == 1:
        if math.prod(model.shapes[model.sources[cost[0]][0]] or ()) != 1:
            break
        cost = model.sources[cost[0]][0]
    return cost


def _labelled(model: Model, label: str, blocks: Collection[Block]) -> list[PortOf]:
    """Return the outputs of these blocks that have this label, in any subsystem."""
    return [
        (signal.block, signal.port)
        for name, signal in model.signals.items()
        if name.rpartition("/")[2] == label and signal.port is not None and signal.block in blocks
    ]


def _gives_angle(block: Block) -> bool:
    return len(tones_of(block)) > 0 and "angle" in adapter.port_names(block, "output")


def _only_adds(model: Model, block: Block) -> bool:
    """Say whether a tone that enters this block is a disturbance or a reference, and no demodulation."""
    return isinstance(block, bdsim.blocks.Sum | bdsim.blocks.Mux) and not any(
        _gives_angle(source) and adapter.port_names(source, "output")[port] == "angle"
        for source, port in model.sources[block]
    )


def _theta_ports(model: Model, members: list[Block], plants: set[Block], mixers: list[Block]) -> list[PortOf]:
    """Return the signals labelled "theta", or else those that enter the plant from the controller."""
    if labelled := _labelled(model, "theta", members):
        return list(dict.fromkeys(labelled))

    def until_plant(block: Block) -> list[Block]:
        return [source for source, _ in model.sources[block] if source not in plants]

    entering = [
        port
        for block in members
        if block in plants
        for port in (model.results if block is model.external else model.sources[block])
        if port[0] in members
        and port[0] not in plants
        and _reach([port[0]], until_plant).intersection(mixers)
    ]
    return list(dict.fromkeys(entering))


def _downstream(model: Model, theta: list[PortOf], members: set[Block], barred: set[Block]) -> set[Block]:
    """Return the members that θ reaches, and the `barred` blocks reach only through θ."""
    found = members - barred - {block for block, _ in theta}
    while tainted := {
        block
        for block in found
        if any(
            port[0] in members and port[0] not in found and port not in theta for port in model.sources[block]
        )
    }:
        found -= tainted
    return found


def _cost_port(model: Model, mixers: list[Block], downstream: set[Block]) -> PortOf | None:
    """Return the first single number that a walk back from the mixers finds among the blocks downstream of θ."""
    waiting = [port for block in mixers for port in model.sources[block]]
    margins = _labelled(model, "margins", downstream)
    for port in waiting:
        if port in margins:
            continue
        if port[0] in downstream and (shape := model.shapes[port]) is not None and math.prod(shape) == 1:
            return port
        waiting += [source for source in model.sources[port[0]] if source not in waiting]
    return None


def _integrator_behind(model: Model, theta: PortOf, members: set[Block]) -> Block | None:
    size = math.prod(model.shapes[theta] or ())
    nearest_first = [theta[0]]
    for block in nearest_first:
        nearest_first += [b for b, _ in model.sources[block] if b in members and b not in nearest_first]
    fitting = [block for block in nearest_first if block.nstates == size]
    evident = [
        block
        for block in fitting
        if isinstance(block, Integrator | bdsim.blocks.Integrator)
        or adapter.name_of(block).endswith("integrator")
    ]
    return next(iter(evident or [block for block in fitting if block is theta[0]]), None)


def _output_shapes(loop: Loop, block: Block) -> Iterable[Any]:
    """Return declared shapes if there are any, since a 1×1 matrix may travel as a number."""
    return [*getattr(block, "output_shapes", ()), *(loop.model.shapes[block, p] for p in range(block.nout))]


def _reach(starts: Iterable[Block], neighbours: Callable[[Block], Any]) -> set[Block]:
    found = set(starts)
    waiting = list(found)
    while waiting:
        for block in neighbours(waiting.pop()):
            if block not in found:
                found.add(block)
                waiting.append(block)
    return found
