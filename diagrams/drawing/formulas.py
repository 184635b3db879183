"""What is written in a block: its own `formula`, or one made here for bdsim's blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from bdsim.block import Block

_LONGEST_POLYNOMIAL = 6

_FIXED = {
    "abs": r"$|u|$",
    "cond": r"$\mathrm{cond}\,u$",
    "deadband": "dead band",
    "demux": "demux",
    "deriv": r"$\dfrac{d}{dt}$",
    "deriv2": r"$\dfrac{d}{dt}$",
    "deriv_s": r"$\dfrac{z-1}{Tz}$",
    "det": r"$\det u$",
    "inport": "in",
    "inverse": r"$u^{-1}$",
    "lti_ss": "$\\dot x=Ax+Bu$\n$y=Cx+Du$",
    "lti_ss_s": "$x_{k+1}=Ax_k+Bu_k$\n$y_k=Cx_k+Du_k$",
    "mux": "mux",
    "norm": r"$\Vert u\Vert$",
    "outport": "out",
    "pid": "PID",
    "pid_s": "PID",
    "scope": "scope",
    "sign": r"$\mathrm{sgn}\,u$",
    "sqrt": r"$\sqrt{u}$",
    "time": "$t$",
    "transpose": "$u^T$",
    "zoh": "ZOH",
}


def formula_of(block: Block) -> str | None:
    """Return the mathtext or words that stand for a block, or None if only its name does."""
    if isinstance(own := getattr(block, "formula", None), str) and own.strip():
        return own
    # A user's class may share its name, and so its type, with one of bdsim's.
    for cls in type(block).__mro__:
        if cls.__module__.startswith("bdsim.blocks."):
            kind = cls.__name__.lower()
            return f"${_FROM_PARAMETERS[kind](block)}$" if kind in _FROM_PARAMETERS else _FIXED.get(kind)
    return None


def number(value: Any, otherwise: str) -> str:
    """Return one real number to four digits, or the symbol `otherwise` for anything else."""
    if not isinstance(value, int | float | np.number | np.ndarray) or np.size(value) != 1:
        return otherwise
    if np.asarray(value).dtype.kind not in "biuf":
        return otherwise
    text = f"{np.asarray(value, dtype=float).item():.4g}"
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    if not exponent:
        return digits
    factor = {"1": "", "-1": "-"}.get(digits, rf"{digits}{{\cdot}}")
    return f"{factor}10^{{{int(exponent)}}}"


def _times(factor: Any, term: str) -> str:
    text = number(factor, "K")
    return {"1": "", "-1": "-"}.get(text, rf"{text}\,") + term if term else text


def _sum(*terms: str) -> str:
    return "+".join(term for term in terms if term != "0").replace("+-", "-") or "0"


def _polynomial(coefficients: Any, variable: str) -> str:
    terms = []
    for power, coefficient in enumerate(np.ravel(coefficients)[::-1]):
        if coefficient:
            terms.append(_times(coefficient, {0: "", 1: variable}.get(power, f"{variable}^{{{power}}}")))
    return _sum(*reversed(terms))


def _transfer_function(block: Any, variable: str) -> str:
    if np.size(block.den) > _LONGEST_POLYNOMIAL:
        return f"G({variable})"
    return rf"\dfrac{{{_polynomial(block.num, variable)}}}{{{_polynomial(block.den, variable)}}}"


def _since(start: Any) -> str:
    return _sum("t", number(-np.asarray(start, dtype=float), "-T"))


def _step(block: Any) -> str:
    if number(block.off, "") == "0" and number(block.on, ""):
        return _times(block.on, rf"\mathbf{{1}}({_since(block.T)})")
    return rf"{number(block.off, 'a')}\to{{{number(block.on, 'b')}}}\ \mathrm{{at}}\ t={number(block.T, 'T')}"


def _ramp(block: Any) -> str:
    return _sum(number(block.off, "a"), _times(block.slope, f"({_since(block.T)})_+"))


def _waveform(block: Any) -> str:
    unit = "Hz" if block.unit == "Hz" else "rad/s"
    return rf"\mathrm{{{block.wave}}}$" + "\n" + rf"${number(block.freq, 'f')}\ \mathrm{{{unit}}}"


_FROM_PARAMETERS: dict[str, Callable[[Any], str]] = {
    "clip": lambda block: rf"\mathrm{{sat}}_{{[{number(block.min, 'a')},\,{number(block.max, 'b')}]}}",
    "constant": lambda block: number(block.value, "c"),
    "function": lambda block: "f(u)",
    "gain": lambda block: number(block.K, "K"),
    "integrator": lambda block: rf"\dfrac{{{number(block.gain, 'K')}}}{{s}}",
    "integrator_s": lambda block: rf"\dfrac{{{_times(block.gain, 'T')}}}{{z-1}}",
    "lti_siso": lambda block: _transfer_function(block, "s"),
    "lti_siso_s": lambda block: _transfer_function(block, "z"),
    "pow": lambda block: f"u^{{{number(block.p, 'p')}}}",
    "ramp": _ramp,
    "step": _step,
    "waveform": _waveform,
}
