"""Answers that are filled in a few rows at a time."""

import numpy as np

from ..answers import FAILED, Answers


def unsolved(count: int, dim: int, rounding: float = 0.0) -> Answers:
    """`count` failures, with room for values, errors and bounds."""
    values, errors, bounds = np.zeros((3, count))
    return Answers(np.zeros((count, dim)), np.full(count, FAILED), "", rounding, values, errors, bounds)


def fill(answers: Answers, rows: np.ndarray, found: Answers) -> None:
    """Write `found` into these rows of `answers`."""
    answers.points[rows] = found.points
    answers.status[rows] = found.status
    answers.values[rows] = found.values
    answers.errors[rows] = found.errors
    answers.bounds[rows] = found.bounds
    answers.reason = answers.reason or found.reason
    answers.rounding = max(answers.rounding, found.rounding)
