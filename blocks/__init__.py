"""The parts of extremum-seeking schemes. Each is a bdsim block."""

from .base import Dynamic, Static
from .filters import Washout
from .hessian import HessianEstimator, RiccatiFilter
from .integrators import Integrator
from .maps import QuadraticMap, StaticMap
from .modulation import Demodulator, PhaseModulator
from .sources import SinusoidalSource

__all__ = [
    "Demodulator",
    "Dynamic",
    "HessianEstimator",
    "Integrator",
    "PhaseModulator",
    "QuadraticMap",
    "RiccatiFilter",
    "SinusoidalSource",
    "Static",
    "StaticMap",
    "Washout",
]
