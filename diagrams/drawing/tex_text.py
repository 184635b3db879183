"""Names and formulas as LaTeX. A name stays text, and needs no font that a basic TeX lacks as outlines."""

from __future__ import annotations

import re
import unicodedata

from .layout.lettering import Lettering

UNICODE_MACRO = r"\def\unicode#1#2{\ifdefined\Umathchar#1\else[U+#2]\fi}"
"""Sets a character under XeLaTeX and LuaLaTeX, and its number under pdfLaTeX, which would stop at it."""

# TeX's first fonts have some signs only in the typewriter face, and \$ would bring in a bitmap font.
_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "#%&_"},
    **{sign: rf"\texttt{{\symbol{{{ord(sign)}}}}}" for sign in '\\{}<>|"^~'},
    "$": r"\symbol{36}",
    "`": r"\symbol{96}{}",
    "…": r"\dots{}",
    "–": "--{}",
    "—": "---{}",
}
_MATHS = {
    "×": r"\times",
    "·": r"\cdot",
    "−": "-",
    "±": r"\pm",
    "→": r"\rightarrow",
    "≤": r"\leq",
    "≥": r"\geq",
    "≈": r"\approx",
    "∞": r"\infty",
    "°": r"{}^\circ",
    "²": "{}^2",
    "³": "{}^3",
    "µ": r"\mu",
    **{
        sign: "\\" + (name.capitalize() if sign.isupper() else name)
        for sign in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for name in [unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")]
    },
}
_LATIN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßčćěłńňőřśšűźżžœÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝČĆĚŁŃŇŐŘŚŠŰŹŻŽŒ"
_DOLLAR = re.compile(r"(?<!\\)\$")
# In a formula: words, which mathtext takes as typed; a command; or one character.
_TOKEN = re.compile(r"\\text\s*\{((?:\\.|[^}])*)\}|\\[A-Za-z]+|\\.|.", re.DOTALL)
_NOT_IN_LATEX = {
    r"\mathdefault": r"\mathrm",
    r"\mathregular": r"\mathrm",
    r"\mathscr": r"\mathcal",
    r"\degree": _MATHS["°"],
}


def tex_of(lettering: Lettering) -> str:
    """Return lettering as LaTeX. Only what mathtext could set is maths, so no other command gets through."""
    if lettering.outline is None:
        return escaped(lettering.text)
    lines = [_line(line) for line in lettering.text.splitlines() if line.strip()]
    return r"\\{}".join(lines)


def escaped(text: str) -> str:
    """Return LaTeX that prints a text as typed."""
    tex = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"(?<=[-',])(?=[-',])(?!-+\{\})|(?<=[!?])(?=\\symbol)", "{}", tex)  # no ligatures


def _character(sign: str) -> str:
    if sign in _SPECIAL:
        return _SPECIAL[sign]
    if sign in _MATHS:
        return f"${_MATHS[sign]}$"
    return sign if sign.isascii() or sign in _LATIN else rf"\unicode{{{sign}}}{{{ord(sign):04X}}}"


def _line(line: str) -> str:
    parts = _DOLLAR.split(line)
    if len(parts) % 2 == 0:  # an odd dollar, so mathtext took it all as text
        return escaped(line)
    return "".join(
        f"${_TOKEN.sub(_in_maths, part)}$" if i % 2 else escaped(part.replace(r"\$", "$"))
        for i, part in enumerate(parts)
    )


def _in_maths(match: re.Match[str]) -> str:
    token = match[0]
    if match[1] is not None:
        return rf"\text{{{escaped(match[1])}}}"
    if token in _MATHS:
        return f"{{{_MATHS[token]}}}"
    if token in ("%", "#", "&") or not token.isascii():
        return rf"\text{{{escaped(token)}}}"
    return _NOT_IN_LATEX.get(token, token)
