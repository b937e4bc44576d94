"""Checks on settings. Each returns the value in its plain type, or raises an error that names it."""

import math
import numbers
import os
from collections.abc import Sequence
from typing import Any, TypeVar

import torch

Choice = TypeVar("Choice", bound=str)


def check_fits(values: int, device: torch.device) -> None:
    """Refuse a result of so many float64 values before the work starts, if it could not fit in memory."""
    if values < 2**24:
        return
    if device.type == "cuda":
        memory = torch.cuda.mem_get_info(device)[1]
    else:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**37
    if 8 * values > 0.8 * memory:
        raise ValueError(
            f"The result would take {8 * values / 2**30:,.0f} GiB, and the memory holds {memory / 2**30:,.0f} GiB. "
            "Ask about fewer contexts or decisions at a time."
        )


def check_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_jobs(n_jobs: Any) -> int:
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


def check_epsilon(epsilon: Any) -> float:
    try:
        if 0 <= float(epsilon) < math.inf:
            return float(epsilon)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"epsilon is the regret you accept: it must be finite and not negative, not {epsilon!r}.")


def check_probability(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Sequence[Choice]) -> Choice:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return choices[choices.index(value)]


def check_rate(rate: Any) -> float:
    if not isinstance(rate, numbers.Real) or not 0 <= float(rate) <= 1:
        raise ValueError(f"rate must lie between 0 and 1, such as 0.02, not {rate!r}.")
    return float(rate)
