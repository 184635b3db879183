"""Recognises a margin that is really the flag of a rare event, which no fit can keep rare."""

from __future__ import annotations

from ....blocks.core.arguments import Array

_LEAST_READINGS, _LEAST_EVENTS = 20, 2
# An allowed rate less a flag is small while nothing happens: under this share of its size at an event.
_RARE = 0.25


class FlagWatch:
    """Follows each margin for as long as it has taken only one value above zero and one below."""

    def __init__(self, margins: int) -> None:
        self._values: dict[int, dict[float, int]] = {place: {} for place in range(margins)}

    def check(self, margins: Array) -> None:
        """Count these margins, and refuse one that has shown itself to be a flag."""
        for place, counts in list(self._values.items()):
            if (value := float(margins[place])) != value:
                continue
            counts[value] = counts.get(value, 0) + 1
            low, high = min(counts), max(counts)
            if len(counts) > 2 or (low < high and not 0 < high < -_RARE * low):
                del self._values[place]
            elif (
                low < high and counts[low] >= _LEAST_EVENTS and counts[low] + counts[high] >= _LEAST_READINGS
            ):
                raise ValueError(
                    f"margins[{place}] has been only {high:g} or {low:g}, like the flag of a rare event, and so does "
                    "not say how near the limit is; pass the quantity that sets the flag off, as "
                    "log(threshold / intensity), or count the events over many cycles and pass the allowed rate less "
                    "the counted one"
                )
