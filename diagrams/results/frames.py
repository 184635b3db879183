"""pandas, which is optional."""

from __future__ import annotations

from typing import Any


def data_frame(data: Any, **options: Any) -> Any:
    """Return a `pandas.DataFrame`."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas; run `pip install pandas`, or use to_csv") from None
    return pandas.DataFrame(data, **options)
