"""Measured text for drawings: names exactly as typed, and formulas as outlines."""

from __future__ import annotations

import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath, text_to_path
from matplotlib.transforms import Affine2D

CELL = 10.0
"""Points per cell of the grid that drawings are laid out on. Lengths are in cells, font sizes in points."""

FONT = "DejaVu Sans"  # it ships with matplotlib, so every machine gives the same layout

AND_OTHERS = ", …"  # after the name of the first of several signals that share a wire

_GREEK = re.compile(
    "alpha|beta|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
    "|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_TALLEST_SYMBOL = 1.6  # what fits between two wires
_ACCENTS = {"rate": "dot", "dot": "dot", "hat": "hat", "tilde": "tilde", "bar": "bar"}


class Lettering(NamedTuple):
    """A piece of text and its extent. A formula has an `outline` centred on the origin."""

    text: str
    size: float
    width: float
    height: float
    outline: Path | None = None


@functools.lru_cache(maxsize=4096)
def plain(text: str, size: float) -> Lettering:
    """Return one line of text that is shown as typed."""
    text = "".join(" " if unicodedata.category(char) in ("Cc", "Cs") else char for char in text)
    foreign = _missing_from(_main_font(), text)
    known = "".join(char for char in text if char not in foreign)
    font = FontProperties(fname=_main_font(), size=size)
    width = text_to_path.get_text_width_height_descent(known, font, ismath=False)[0] if known else 0.0
    # The font for other scripts is not known until the picture is viewed. This is room for a CJK square.
    width += 1.15 * size * (len(text) - len(known))
    return Lettering(text, size, width / CELL, size / CELL)


@functools.lru_cache(maxsize=4096)
def formula(text: str, size: float, least: float = 0.0) -> Lettering:
    """Return mathtext of one or more lines, or plain text no smaller than `least` if it cannot be set."""
    if text.count("$") < 2 or _missing_from(_main_font(), text.replace("\n", "")):
        return plain(text, max(0.8 * size, least))
    font = FontProperties(family="STIXGeneral", math_fontfamily="cm")
    lines, top = [], 0.0
    try:
        for line in filter(str.strip, text.splitlines()):
            path = TextPath((0, 0), line, size=size / CELL, prop=font, usetex=False)
            low, high = _corners(path)
            lines.append(Affine2D().translate(-(low[0] + high[0]) / 2, top - high[1]).transform_path(path))
            top -= high[1] - low[1] + 0.4 * size / CELL
    except (ValueError, RecursionError):
        return plain(text, max(0.8 * size, least))
    outline = Path.make_compound_path(*lines)
    low, high = _corners(outline)
    centred = Affine2D().translate(*-(low + high) / 2).transform_path(outline)
    return Lettering(text, size, float(high[0] - low[0]), float(high[1] - low[1]), centred)


def symbol(name: str, size: float, least: float = 0.0) -> Lettering:
    """Return the name of a signal or port: as a symbol if it spells one, as theta_rate does, else as typed."""
    maths = mathtext_of(name)
    if maths is not None and (set_as_maths := formula(f"${maths}$", size)).height < _TALLEST_SYMBOL:
        return set_as_maths
    return plain(name, max(min(size, 8.0), least))


def mathtext_of(name: str) -> str | None:
    """Return the symbol that a name such as J_h, psi or theta_hat spells, or None."""
    if name.endswith(AND_OTHERS):
        return (first := mathtext_of(name.removesuffix(AND_OTHERS))) and rf"{first},\ldots"
    match = re.fullmatch(r"([A-Za-z]+)(\d*)((?:_[A-Za-z0-9]+)*)", name)
    if match is None:
        return None
    stem, digits, suffixes = match.groups()
    if stem == "gamma":
        stem = "Gamma"  # the estimate of the inverse Hessian, a matrix
    if len(stem) > 1 and not _GREEK.fullmatch(stem):
        return None
    maths = stem if len(stem) == 1 else f"\\{stem}"
    subscripts = [digits] if digits else []
    for suffix in suffixes.split("_")[1:]:
        if suffix in _ACCENTS:
            maths = f"\\{_ACCENTS[suffix]}{{{maths}}}"
        else:
            subscripts.append(suffix if len(suffix) == 1 else f"\\mathrm{{{suffix}}}")
    return f"{maths}_{{{','.join(subscripts)}}}" if subscripts else maths


def fonts_for(text: str) -> tuple[tuple[str, ...], str]:
    """Return installed font families that together cover a text, and the characters that none has."""
    return _fonts_with(_missing_from(_main_font(), text), len(font_manager.fontManager.ttflist))


@functools.lru_cache(maxsize=4096)
def _fonts_with(missing: str, font_count: int) -> tuple[tuple[str, ...], str]:
    """`font_count` renews the answer when the user adds a font."""
    families = [FONT]
    installed = font_manager.fontManager.ttflist if missing else []
    for entry in sorted(installed, key=lambda entry: (entry.weight != 400, entry.name, entry.fname)):
        if missing and entry.style == "normal" and not entry.name.startswith(("Last Resort", "cm")):
            try:
                left = _missing_from(entry.fname, missing)
            except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
                continue
            if left != missing:
                families.append(entry.name)
                missing = left
    return tuple(families), missing


@functools.cache
def _main_font() -> str:
    return font_manager.findfont(FontProperties(family=FONT, style="normal", weight="normal"))


def _missing_from(font_file: str, text: str) -> str:
    font = font_manager.get_font(font_file)
    return "".join(char for char in dict.fromkeys(text) if not font.get_char_index(ord(char)))


def _corners(path: Path) -> tuple[np.ndarray, np.ndarray]:
    points = np.asarray(path.vertices)[np.asarray(path.codes) != Path.CLOSEPOLY]
    return points.min(axis=0), points.max(axis=0)
