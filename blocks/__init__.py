"""The parts of extremum-seeking schemes. Each is a bdsim block."""

from .amplitudes import AdaptiveAmplitude, DecayingAmplitude
from .base import Dynamic, Static
from .compensation import LaggedPhase, PhaseLead
from .delays import Delay, MovingAverage
from .dither import DerivativeEstimator, Descent, Dither, DitherHessianEstimator, GradientEstimator
from .filters import LowPass, Washout
from .hessian import HessianEstimator, RiccatiFilter
from .integrators import Integrator
from .limits import PhaseGuard, RateGuard, Saturation
from .lookup import LookupTable
from .maps import QuadraticMap, StaticMap, TimeVaryingMap
from .measurement import Disturbance, Noise, Quantiser
from .modulation import Demodulator, PhaseModulator
from .newton_step import NewtonStep, ProbeDirections, SteeredProbe
from .observer import QuadraticObserver
from .plants import LinearSystem, ODEPlant
from .safe_riccati import SafeRiccatiFilter
from .sources import SinusoidalSource
from .switches import Hold, Reset

__all__ = [
    "AdaptiveAmplitude",
    "DecayingAmplitude",
    "Delay",
    "Demodulator",
    "DerivativeEstimator",
    "Descent",
    "Disturbance",
    "Dither",
    "DitherHessianEstimator",
    "Dynamic",
    "GradientEstimator",
    "HessianEstimator",
    "Hold",
    "Integrator",
    "LaggedPhase",
    "LinearSystem",
    "LookupTable",
    "LowPass",
    "MovingAverage",
    "NewtonStep",
    "Noise",
    "ODEPlant",
    "PhaseGuard",
    "PhaseLead",
    "PhaseModulator",
    "ProbeDirections",
    "QuadraticMap",
    "QuadraticObserver",
    "Quantiser",
    "RateGuard",
    "Reset",
    "RiccatiFilter",
    "SafeRiccatiFilter",
    "Saturation",
    "SinusoidalSource",
    "Static",
    "StaticMap",
    "SteeredProbe",
    "TimeVaryingMap",
    "Washout",
]
