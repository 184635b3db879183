"""The parts of extremum-seeking schemes. Each is a bdsim block."""

from .adaptive.actuator import Actuator
from .adaptive.fit import QuadraticFit
from .adaptive.probe import ProbeShape
from .adaptive.step import LimitedStep
from .adaptive.walk import RandomWalk
from .bounded.compensation import LaggedPhase, PhaseLead
from .bounded.hessian import HessianEstimator, RiccatiFilter
from .bounded.integrators import Integrator
from .bounded.modulation import Demodulator, PhaseModulator
from .bounded.phase_guard import PhaseGuard
from .bounded.safe_riccati import SafeRiccatiFilter
from .bounded.sources import SinusoidalSource
from .core.base import Dynamic, Static
from .core.discrete import Discrete
from .core.hybrid import Hybrid
from .core.sampled import Sampled
from .digital.digital_pid import DigitalPID
from .digital.discrete_system import DiscreteSystem
from .digital.holds import SampleHold, UnitDelay
from .dithered.amplitudes import AdaptiveAmplitude, DecayingAmplitude
from .dithered.dither import DerivativeEstimator, Descent, Dither, DitherHessianEstimator, GradientEstimator
from .dithered.random_probe import RandomProbe
from .dithered.rate_guard import RateGuard
from .dithered.scheduled import HarmonicObserver, ScheduledStep
from .full_newton.newton_step import NewtonStep, ProbeDirections, SteeredProbe
from .full_newton.observer import QuadraticObserver
from .plants.fmu import FMU
from .plants.lookup import LookupTable
from .plants.maps import QuadraticMap, StaticMap, TimeVaryingMap
from .plants.measurement import Disturbance, Noise, Quantiser
from .plants.models import LinearSystem, ODEPlant
from .plants.recorded import Recorded
from .signals.dead_time import DeadTime
from .signals.delays import Delay, MovingAverage
from .signals.filters import LowPass, Washout
from .signals.hold_and_reset import Hold, Reset
from .signals.leads import Differentiator, Lead
from .signals.saturation import Saturation
from .structure.solve import Solve
from .switching.followers import Backlash, RateLimiter
from .switching.friction import StickSlip
from .switching.pid import PID
from .switching.relay import Relay, Switch
from .tracing.numpy_rules import array_functions as _numpy_rules  # noqa: F401  (gives the symbols their rules)

__all__ = [
    "FMU",
    "PID",
    "Actuator",
    "AdaptiveAmplitude",
    "Backlash",
    "DeadTime",
    "DecayingAmplitude",
    "Delay",
    "Demodulator",
    "DerivativeEstimator",
    "Descent",
    "Differentiator",
    "DigitalPID",
    "Discrete",
    "DiscreteSystem",
    "Disturbance",
    "Dither",
    "DitherHessianEstimator",
    "Dynamic",
    "GradientEstimator",
    "HarmonicObserver",
    "HessianEstimator",
    "Hold",
    "Hybrid",
    "Integrator",
    "LaggedPhase",
    "Lead",
    "LimitedStep",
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
    "ProbeShape",
    "QuadraticFit",
    "QuadraticMap",
    "QuadraticObserver",
    "Quantiser",
    "RandomProbe",
    "RandomWalk",
    "RateGuard",
    "RateLimiter",
    "Recorded",
    "Relay",
    "Reset",
    "RiccatiFilter",
    "SafeRiccatiFilter",
    "SampleHold",
    "Sampled",
    "Saturation",
    "ScheduledStep",
    "SinusoidalSource",
    "Solve",
    "Static",
    "StaticMap",
    "SteeredProbe",
    "StickSlip",
    "Switch",
    "TimeVaryingMap",
    "UnitDelay",
    "Washout",
]
