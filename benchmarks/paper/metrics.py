"""What the tables report. Risks are `[..., D]`, and a score averages over the D decisions."""

import numpy as np


def validity(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The share of decisions whose estimate is at least their true risk. The paper prints the opposite sign."""
    return (estimate >= truth).mean(-1)


def absolute_error(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.abs(estimate - truth).mean(-1)


def true_positive_rate(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Among the decisions that are sometimes optimal, the share whose estimate is below 1."""
    return (estimate[..., truth < 1] < 1).mean(-1)


def brier(estimate: np.ndarray, failed: np.ndarray) -> float:
    return float(np.square(estimate - failed).mean())


def confidence_ranks(regrets: np.ndarray) -> np.ndarray:
    """From test regrets `[rows, V]`: for each vertex, how many vertices were optimal at least as often.

    A row counts for every vertex that is optimal in it, and vertices with equal counts share their worst rank.
    """
    wins = (regrets == 0).sum(0)
    return (wins >= wins[:, None]).sum(1)
