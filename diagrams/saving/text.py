"""JSON text that people read, compare and edit, and errors that say where in it they are."""

from __future__ import annotations

import codecs
import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from ...blocks.core.arguments import show
from ..wiring.ports import unknown

_WIDTH, _NUMBERS_PER_LINE = 72, 8
_KINDS = {
    dict: "an object in { }",
    list: "a list in [ ]",
    str: "text in double quotes",
    int: "a whole number",
}


class MisfitError(ValueError):
    """Something is wrong at a place in a file."""

    def __init__(self, cause: str, place: tuple[str, ...] = ()) -> None:
        super().__init__(cause, place)

    def __str__(self) -> str:
        cause, place = self.args
        return f"at {' > '.join(place)}: {cause}" if place else cause


@contextlib.contextmanager
def at(*place: str) -> Iterator[None]:
    """Add a place to any error. A block's constructor may raise any kind for an argument typed by hand."""
    try:
        yield
    except MisfitError as error:
        raise MisfitError(error.args[0], (*place, *error.args[1])) from error.__cause__
    except RecursionError:
        raise
    except Exception as error:
        is_worded = isinstance(error, ValueError | TypeError | OSError | ImportError)
        raise MisfitError(str(error) if is_worded else f"{type(error).__name__}: {error}", place) from error


def entry(holder: dict[str, Any], key: str, kind: type) -> Any:
    """Return an entry that must be of this kind. One that is left out is empty."""
    with at(key):
        return kind() if holder.get(key) is None else expect(holder[key], kind)


def expect(value: Any, kind: type) -> Any:
    """Return a value that must be of this kind."""
    if type(value) is not kind:
        raise ValueError(f"{show(value)} is not {_KINDS[kind]}")
    return value


def only(holder: Any, keys: Iterable[str]) -> None:
    """Refuse an entry that has no meaning, since a misspelt one would be ignored."""
    known = list(keys)
    for key in expect(holder, dict):
        if key not in known and key != "comment":
            raise unknown("entry", key, known)


def is_flat(items: Iterable[Any]) -> bool:
    """Say whether no item is a list or an object. It is quick for the rows of a large table."""
    return {list, dict}.isdisjoint(map(type, items))


def written(value: Any, indent: str = "") -> str:
    """Return JSON in which a change of one value changes one line."""
    if not isinstance(value, dict | list) or not value:
        return _compact(value)
    inner = indent + "  "
    if isinstance(value, dict):
        if len(value) == 1 and len(text := _compact(value)) <= _WIDTH:
            return text
        lines = [f"{_compact(key)}: {written(item, inner)}" for key, item in value.items()]
    elif not is_flat(value) and any(
        isinstance(item, list) or (isinstance(item, dict) and len(item) > 1) for item in value
    ):
        lines = [written(item, inner) for item in value]
    elif len(value) <= _NUMBERS_PER_LINE:
        return _compact(value)
    else:
        starts = range(0, len(value), _NUMBERS_PER_LINE)
        lines = [_compact(value[start : start + _NUMBERS_PER_LINE])[1:-1] for start in starts]
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"


_compact = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def parsed(data: bytes) -> Any:
    """Return the content of a JSON file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = json.detect_encoding(data)
    try:
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise MisfitError("the text is not UTF-8; save the file as UTF-8", (f"line {line}",)) from None
    if not text.strip():
        raise MisfitError("it is empty; write it with diagrams.save")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return json.loads(text, object_pairs_hook=lambda pairs: _without_repeats(pairs, text))
    except json.JSONDecodeError as error:
        near = error.doc.split("\n")[error.lineno - 1][max(0, error.colno - 40) : error.colno + 20].strip()
        place = f"line {error.lineno}, column {error.colno}"
        raise MisfitError(f"{_diagnosis(error)}, in: {near}", (place,)) from None


def _without_repeats(pairs: list[tuple[str, Any]], text: str) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        found = re.finditer(rf"{re.escape(_compact(key))}\s*:", text)
        lines = [
            str(text.count("\n", 0, match.start()) + 1) for match, _ in zip(found, range(12), strict=False)
        ]
        raise MisfitError(
            f"{key!r} is given twice among {show(list(content))}; remove or rename one",
            (f"one of the lines {', '.join(lines)}",),
        )
    return content


def _diagnosis(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].lstrip()
    if not after:
        return "the file ends too early; a closing bracket or more is missing"
    if after.startswith(("//", "/*", "#")):
        return 'JSON has no comments; write an entry "comment": "..."'
    if re.match(r",\s*[]}]", before[-1:] + after) or re.match(r",\s*[]}]", after):
        return "a comma stands before a closing bracket; remove it"
    if after[0] in "'“”„‘’":
        return 'text must be in plain double quotes, "like this"'
    if re.match(r"(True|False|None)\b", after):
        return "JSON writes true, false and null"
    if re.search(r"\d,$", before[-2:]) and after[0].isdigit():
        return "a number needs a decimal point, not a comma"
    if after.startswith("```"):
        return "a code fence was copied with it; remove that line"
    if after.startswith("<<<<<<<"):
        return "a merge conflict is left in it; resolve it"
    return f"it is not valid JSON ({error.msg.removesuffix(' at').lower()})"
