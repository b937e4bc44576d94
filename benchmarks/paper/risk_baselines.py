"""Risk estimates `[D]` from nothing but the failures `[n, D]` observed in past rows."""

import math
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier


def sample_average(failed: np.ndarray) -> np.ndarray:
    return failed.mean(0)


def quantile_estimator(failed: np.ndarray) -> np.ndarray:
    return np.quantile(failed.astype(float), 0.75, axis=0, method="inverted_cdf")


def conformal_prediction(failed: np.ndarray) -> np.ndarray:
    """The upper end of the 75% conformal interval around the sample average, cut off at 1."""
    rate, rank = sample_average(failed), math.floor(0.75 * (len(failed) + 1))
    return np.minimum(rate + np.sort(np.abs(failed - rate), axis=0)[rank - 1], 1)


def logistic_regression(failed: np.ndarray, x: np.ndarray, new_x: np.ndarray) -> np.ndarray:
    """`x` is `[n, q]` and `new_x` is `[1, q]`. A decision that always or never failed keeps that rate."""
    risk = sample_average(failed)
    for decision in np.flatnonzero((risk > 0) & (risk < 1)):
        risk[decision] = LogisticRegression().fit(x, failed[:, decision]).predict_proba(new_x)[0, 1]
    return risk


def neural_classifier(failed: np.ndarray, x: np.ndarray, new_x: np.ndarray, seed: int) -> np.ndarray:
    """One hidden layer, and one output for each of two or more decisions; 100 epochs at the paper's rate of 0.01."""
    network = MLPClassifier((32,), learning_rate_init=0.01, max_iter=100, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return network.fit(x, failed.astype(int)).predict_proba(new_x)[0]
