"""Whatever makes or takes a whole diagram: schemes, simulation, drawing, analysis and deployment."""

from .analysis.frequencies import plan_frequencies
from .diagram import Diagram
from .drawing.graph import to_graph
from .drawing.plots import plot
from .drawing.render import render
from .editing import insert, swap, tune
from .engines.failure import SimulationError
from .engines.result import Result
from .engines.simulation import simulate
from .schemes.full_newton import full_newton
from .schemes.gradient import gradient
from .schemes.newton import newton
from .structure import subsystem

__all__ = [
    "Diagram",
    "Result",
    "SimulationError",
    "full_newton",
    "gradient",
    "insert",
    "newton",
    "plan_frequencies",
    "plot",
    "render",
    "simulate",
    "subsystem",
    "swap",
    "to_graph",
    "tune",
]
