"""What a file says of its column of times, and numbers in it that are not what they seem."""

from __future__ import annotations

import re

import numpy as np

from ...core.arguments import Array
from .sheet import Sheet, plain
from .timestamps import format_parser

SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": r"ns|n(ano)?sec(ond)?s?|nanos",
    "us": r"[uμ]s|([uμ]|micro)sec(ond)?s?|micros",
    "ms": r"ms|m(illi)?se[ck](ond|unde)?[sn]?|millis",
    "s": r"s|se[ck](onde?|unde)?[sn]?",
    "min": r"min(ute)?[sn]?",
    "h": r"h|hrs?|hours?|std|stunden|heures",
    "d": r"d|days?|tage|jours",
}
_IN_TITLE = re.compile(r"(?im)^\W*(?:time|horizontal|x)[ _]?units?(?:_label)?\W+(\w+)\W*$")
_WITH_CENTURY = ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
_WITHOUT_CENTURY = ("%y%m%d", "%y%m%d%H", "%y%m%d%H%M", "%y%m%d%H%M%S", "%H%M", "%H%M%S")
_ROWS_TRIED = 200


def in_seconds(times: Array, unit: str) -> Array:
    """Convert in place. Dividing keeps 300 ms at 0.3 s exactly."""
    factor = SECONDS_PER_UNIT[unit]
    return (
        np.multiply(times, factor, out=times)
        if factor >= 1
        else np.divide(times, round(1 / factor), out=times)
    )


def stated_unit(sheet: Sheet, place: int) -> str | None:
    """Return the unit of a column of numbers, if its name, a row under the header or the title gives one."""
    name = sheet.names[place]
    bracketed = re.findall(r"[(\[]([^()\[\]]*)[)\]]", name)
    labels = [*bracketed, *(row[place] for row in sheet.captions[:2]), *_IN_TITLE.findall(sheet.title)]
    units = {unit for label in labels if (unit := _unit_in(label))}
    if len(units) > 1:
        raise ValueError(
            f"it gives column {name!r} the units {' and '.join(sorted(units))}; pass the right one as unit="
        )
    if units:
        return units.pop()
    if unknown := [
        label
        for label in labels
        if re.search(r"[^\W\d]", label) and not re.search("(?i)unix|epoch|utc|time", label)
    ]:
        sheet.warn(
            f"the unit {unknown[0]!r} of column {name!r} is unknown, and is taken for seconds; pass unit="
        )
        return None
    words = re.findall(
        r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    )  # time_ms, TimeMs, t/h, Minutes
    if len(words) == 1 and len(words[0]) == 1:
        return None
    return next(filter(None, map(_unit_in, words[-1:] + [word for word in words[:1] if len(word) > 3])), None)


def _unit_in(label: str) -> str | None:
    """Return the unit in a label such as "(ms)", "in hours" or "days since 2020"."""
    word = re.sub(r"^in | (since|from|after) .*", "", plain(label).strip("()[]{}<>. "))
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word)), None)


def stated_form(sheet: Sheet, places: list[int]) -> tuple[str | None, bool]:
    """Return the order of a date's parts, if the header shows it as in "dd/mm/yy", and whether it says "mm:ss"."""
    text = " ".join(row[place] for row in (sheet.names, *sheet.captions[:2]) for place in places).lower()
    date = re.search(r"\b([dmy])\1+[-/.]([dmy])\2+[-/.]([dmy])\3+", text.translate(str.maketrans("tj", "dy")))
    order = "".join(date.groups()) if date else None
    return order if order in ("dmy", "mdy", "ymd") else None, bool(re.search(r"(?<!:)\bmm?:ss", text))


def packed_format(times: Array) -> str | None:
    """Return the format in which these numbers are dates or times of day, such as 2025070100, if they look so."""
    first = times[:_ROWS_TRIED][~np.isnan(times[:_ROWS_TRIED])]
    if not len(first) or np.any(first != np.round(first)) or first.min() < 0:
        return None
    texts, largest = [f"{time:.0f}" for time in first], np.nanmax(times)
    for form in (*_WITH_CENTURY, *_WITHOUT_CENTURY):
        width, parse = len(form) + 2 * (form in _WITH_CENTURY), format_parser(form)
        if largest >= 10**width:
            continue
        try:
            moments = list(map(parse, texts))
        except ValueError:
            continue
        if form in _WITH_CENTURY:
            if all(len(text) == width and "19" <= text[:2] <= "20" for text in texts):
                return form
        # Without a century many numbers fit. The sign is that only as a clock's digits are they evenly spaced.
        elif len(first) > 5 and len(set(np.diff(moments))) == 1 < len(set(np.diff(first))):  # type: ignore[arg-type]
            return form
    return None
