"""Whatever makes or takes a whole diagram: schemes, simulation, drawing, analysis and deployment."""

from .analysis.checks import check
from .analysis.findings import Finding
from .analysis.linear.linearization import linearize
from .analysis.linear.state_space import Linearization
from .analysis.linear.trimming import RestPoint, trim
from .analysis.rates import predicted_rates
from .averaged.averaged_system import AveragedSystem, average
from .averaged.equilibrium import Equilibrium
from .averaged.stability import stability_map
from .drawing.graph import to_graph
from .drawing.render import render
from .engines.stepping.failure import SimulationError
from .export.c_export import export_c
from .export.fmu_export import export_fmu
from .optimize import adaptive_generator, minimize
from .probing.frequencies import plan_frequencies
from .realtime.controller import Controller
from .realtime.in_loop import sampled
from .results.measures import final_error, ripple, settling_time
from .results.plots import plot
from .results.result import Result
from .results.table import SweepTable
from .runs.report.page import report
from .runs.simulation import simulate
from .runs.sweeps import sweep
from .saving.diagram_file import load, save
from .schemes.adaptive_newton import adaptive_newton
from .schemes.classic import classic
from .schemes.classic_newton import classic_newton
from .schemes.derivative_seeking import derivative_seeking
from .schemes.full_newton import full_newton
from .schemes.gradient import gradient
from .schemes.newton import newton
from .schemes.proportional_integral import proportional_integral
from .schemes.scheduled_newton import scheduled_newton
from .schemes.series import series
from .seeking.diagram import Diagram, subsystem
from .seeking.editing import insert, swap, tune
from .seeking.roles import Roles
from .subsystems.conditional import enabled, triggered
from .subsystems.parameters import masked
from .wiring.start import OperatingPoint

__all__ = [
    "AveragedSystem",
    "Controller",
    "Diagram",
    "Equilibrium",
    "Finding",
    "Linearization",
    "OperatingPoint",
    "RestPoint",
    "Result",
    "Roles",
    "SimulationError",
    "SweepTable",
    "adaptive_generator",
    "adaptive_newton",
    "average",
    "check",
    "classic",
    "classic_newton",
    "derivative_seeking",
    "enabled",
    "export_c",
    "export_fmu",
    "final_error",
    "full_newton",
    "gradient",
    "insert",
    "linearize",
    "load",
    "masked",
    "minimize",
    "newton",
    "plan_frequencies",
    "plot",
    "predicted_rates",
    "proportional_integral",
    "render",
    "report",
    "ripple",
    "sampled",
    "save",
    "scheduled_newton",
    "series",
    "settling_time",
    "simulate",
    "stability_map",
    "subsystem",
    "swap",
    "sweep",
    "to_graph",
    "triggered",
    "trim",
    "tune",
]
