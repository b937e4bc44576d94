"""Labels of groups, cases, columns and categories as JSON values. A label must come back equal."""

import datetime
import math
from collections.abc import Hashable
from typing import Any

import numpy as np


def label_state(label: Hashable) -> Any:
    try:
        state = _encode(label)
        if label_from_state(state) in {label}:
            return state
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The group label {label!r} is a {type(label).__name__}, which cannot be saved. Calibrate with labels that "
        "are text, numbers, dates, pandas intervals or periods, or tuples of those."
    )


def label_from_state(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    ((kind, value),) = state.items()
    if kind == "tuple":
        return tuple(map(label_from_state, value))
    if kind == "float":
        return float(value)
    if kind == "time":
        return datetime.time.fromisoformat(value)
    if kind == "date":
        return datetime.date.fromisoformat(value)
    import pandas as pd

    if kind == "interval":
        return pd.Interval(*map(label_from_state, value))
    return {"datetime": pd.Timestamp, "period": pd.Period}[kind](*value)


def _encode(label: Any) -> Any:
    if isinstance(label, np.bool_ | np.integer | np.floating):
        label = label.item()
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [_encode(part) for part in label]}
    if isinstance(label, datetime.datetime):
        return {"datetime": [label.isoformat()]}
    if isinstance(label, datetime.time):
        return {"time": label.isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    import pandas as pd

    if isinstance(label, pd.Interval):
        return {"interval": [_encode(label.left), _encode(label.right), label.closed]}
    if isinstance(label, pd.Period):
        return {"period": [str(label), label.freqstr]}
    raise TypeError(label)
