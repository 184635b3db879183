"""The parts of extremum-seeking schemes. Each is a bdsim block."""

from .base import Dynamic, Static
from .filters import Washout
from .hessian import HessianEstimator, RiccatiFilter
from .integrators import Integrator
from .maps import QuadraticMap, StaticMap
from .modulation import Demodulator, PhaseModulator
from .newton_step import NewtonStep, ProbeDirections, SteeredProbe
from .observer import QuadraticObserver
from .safe_riccati import SafeRiccatiFilter
from .sources import SinusoidalSource

__all__ = [
    "Demodulator",
    "Dynamic",
    "HessianEstimator",
    "Integrator",
    "NewtonStep",
    "PhaseModulator",
    "ProbeDirections",
    "QuadraticMap",
    "QuadraticObserver",
    "RiccatiFilter",
    "SafeRiccatiFilter",
    "SinusoidalSource",
    "Static",
    "StaticMap",
    "SteeredProbe",
    "Washout",
]
