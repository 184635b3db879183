"""What is written in a block: its own `formula`, or one made here for bdsim's blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from bdsim.block import Block

from ...blocks.core.mathtext import added, number, ratio, times

_FIXED = {
    "abs": r"$|u|$",
    "cond": r"$\mathrm{cond}\,u$",
    "deadband": "dead band",
    "demux": "demux",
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


def _since(start: Any) -> str:
    return added("t", number(-np.asarray(start, dtype=float), "-T"))


def _step(block: Any) -> str:
    if number(block.off, "") == "0" and number(block.on, ""):
        return times(block.on, rf"\mathbf{{1}}({_since(block.T)})")
    return rf"{number(block.off, 'a')}\to{{{number(block.on, 'b')}}}\ \mathrm{{at}}\ t={number(block.T, 'T')}"


def _ramp(block: Any) -> str:
    since = _since(block.T)
    return added(number(block.off, "a"), times(block.slope, since if since == "t" else f"({since})_+"))


def _waveform(block: Any) -> str:
    unit = "Hz" if block.unit == "Hz" else "rad/s"
    return rf"\mathrm{{{block.wave}}}$" + "\n" + rf"${number(block.freq, 'f')}\ \mathrm{{{unit}}}"


_FROM_PARAMETERS: dict[str, Callable[[Any], str]] = {
    "clip": lambda block: rf"\mathrm{{sat}}_{{[{number(block.min, 'a')},\,{number(block.max, 'b')}]}}",
    "constant": lambda block: number(block.value, "c"),
    "deriv": lambda block: times(block.parameters()["gain"], r"\dfrac{d}{dt}"),
    "deriv2": lambda block: times(block.gain, r"\dfrac{d}{dt}"),
    "deriv_s": lambda block: times(block.gain, r"\dfrac{z-1}{Tz}"),
    "function": lambda block: "f(u)",
    "gain": lambda block: number(block.K, "K"),
    "integrator": lambda block: rf"\dfrac{{{number(block.gain, 'K')}}}{{s}}",
    "integrator_s": lambda block: rf"\dfrac{{{times(block.gain, 'T')}}}{{z-1}}",
    "lti_siso": lambda block: ratio(block.num, block.den, "s"),
    "lti_siso_s": lambda block: ratio(block.num, block.den, "z"),
    "pow": lambda block: f"u^{{{number(block.p, 'p')}}}",
    "ramp": _ramp,
    "step": _step,
    "waveform": _waveform,
}
