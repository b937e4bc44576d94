"""The means in the tables of Zhou, Orfanoudaki and Zhu, to print beside ours. Nothing is computed from them."""

from collections.abc import Mapping, Sequence

# In the order LP I, LP II, QP, SOCP, IP.
VALIDITY = {
    "sample average": (0.53, 0.56, 0.43, 0.47, 0.41),
    "logistic regression": (0.50, 0.59, 0.47, 0.50, 0.45),
    "neural classifier": (0.50, 0.39, 0.63, 0.40, 0.48),
    "quantile estimator": (0.00, 0.89, 0.03, 0.00, 0.14),
    "conformal prediction": (1.00, 1.00, 1.00, 1.00, 1.00),
    "p": (1.00, 1.00, 1.00, 1.00, 1.00),
    "e": (1.00, 1.00, 1.00, 1.00, 1.00),
    "mc": (0.50, 0.53, 0.60, 0.53, 0.47),
}
RISK_ERROR = {
    "sample average": (0.04, 0.03, 0.04, 0.03, 0.04),
    "logistic regression": (0.06, 0.03, 0.05, 0.06, 0.07),
    "neural classifier": (0.10, 0.05, 0.08, 0.08, 0.09),
    "quantile estimator": (0.62, 0.15, 0.60, 0.56, 0.53),
    "conformal prediction": (0.31, 0.12, 0.37, 0.43, 0.31),
    "p": (0.27, 0.11, 0.16, 0.38, 0.25),
    "e": (0.31, 0.12, 0.18, 0.44, 0.31),
    "mc": (0.05, 0.03, 0.05, 0.05, 0.05),
}
# For each problem: objective, violation, error.
SOLVER = {
    "gradient descent": (
        (0.44, 0.40, 0.45), (0.06, 0.07, 0.05), (0.60, 0.23, 0.50), (1.53, 0.13, 1.31), (0.22, 0.00, 0.19),
    ),
    "brute force": ((0.66, 0.00, 0.43), (0.11, 0.00, 0.10), (0.52, 0.00, 0.34), (0.66, 0.00, 0.44), (0.11, 0.00, 0.09)),
    "random search": (
        (0.89, 0.00, 0.66), (0.12, 0.00, 0.11), (0.70, 0.00, 0.52), (0.91, 0.00, 0.69), (0.12, 0.00, 0.10),
    ),
    "random guess": (
        (5.21, 0.20, 4.98), (1.35, 0.17, 1.34), (4.81, 0.17, 4.63), (5.21, 0.17, 4.99), (1.35, 0.00, 1.32),
    ),
    "torchcredo": ((0.23, 0.00, 0.00), (0.01, 0.00, 0.00), (0.10, 0.10, 0.08), (0.14, 0.03, 0.08), (0.00, 0.00, 0.02)),
}  # fmt: skip
# Setting I and then Setting II at sigma 0.1, 1 and 10; last, the solar data.
RANKING = {
    "predict-then-optimise": (1.00, 2.76, 2.24, 3.55, 3.36, 2.04, 1.75),
    "robust optimisation": (1.00, 2.98, 3.00, 4.99, 6.00, 3.98, 3.00),
    "SPO+": (1.00, 2.68, 2.02, 3.95, 4.67, 3.56, 2.67),
    "decision-focused": (2.44, 1.83, 2.06, 3.60, 3.96, 3.66, 1.92),
    "CREDO, mixture of 1": (1.94, 1.56, 1.49, 3.74, 3.94, 2.02, 1.92),
    "CREDO, mixture of 3": (1.75, 1.61, 1.48, 1.05, 1.00, 2.03, 1.75),
    "CREDO, mixture of 5": (1.89, 1.65, 1.54, 1.03, 1.00, 1.92, 1.92),
    "CREDO, VAE": (1.01, 1.61, 1.77, 1.00, 1.00, 1.06, 1.92),
}


def beside(ours: str, table: Mapping[str, Sequence[float]], method: str, column: int) -> str:
    """Our figure, then the paper's in brackets if it has one."""
    return f"{ours} ({table[method][column]:.2f})" if method in table else ours
