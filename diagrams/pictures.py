"""What drawings and plots share when they are meant for a page."""

from __future__ import annotations

from typing import Any

from ..blocks.core import arguments

WHOLE_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
"""matplotlib's settings for TrueType fonts. Its default is Type 3, which publishers refuse."""

_WIDEST = 60  # inches


def checked_width(width: Any) -> float | None:
    """Return the argument `width`."""
    if width is None:
        return None
    if (inches := arguments.number("width", width, positive=True)) > _WIDEST:
        raise ValueError(
            f"width={inches:g} is more than {_WIDEST}; give it in inches, such as 3.5 for a column"
        )
    return inches
