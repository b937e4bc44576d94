"""The solver table: how well each search finds the nearest scenario at which a decision stops being optimal."""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.common import print_table

from . import published
from .harness import Claim, Options, main, progress
from .search_baselines import BUDGET, Search
from .truth import PROBLEMS


class Result(NamedTuple):
    """Over all pairs of a draw and a decision. A pair that fails already is its own answer, and counts 0."""

    objective: float
    """The mean distance to the point found."""
    violation: float
    """The share of points at which the decision does not fail."""
    error: float
    """The mean gap between that distance and the true one."""
    worst_error: float
    point_error: float
    """The mean distance between the point found and the true one."""
    solves: int


def measure(name: str, draws: int, options: Options) -> dict[str, Result]:
    truth, seed = PROBLEMS[name], options.seed_for("solver", name)
    example = truth.example()
    scenarios, decisions = example.sample(draws, seed=seed), example.decisions.numpy()
    inside = truth.regret(decisions, scenarios.numpy()[:, None]) <= example.epsilon
    z, y = np.broadcast_arrays(decisions, scenarios.numpy()[:, None])
    search, exact = Search(truth, z[inside], y[inside], example.epsilon, seed), y.copy()
    exact[inside] = truth.nearest_failure(z[inside], y[inside], example.epsilon)

    def score(points: np.ndarray, solves: int) -> Result:
        distance = np.linalg.norm(points - y, axis=-1)
        error = np.abs(distance - np.linalg.norm(exact - y, axis=-1))
        violation = truth.regret(z, points) <= example.epsilon
        apart = np.linalg.norm(points - exact, axis=-1)
        return Result(distance.mean(), violation.mean(), error.mean(), error.max(), apart.mean(), solves)

    results = {}
    for method, find, tries in (
        ("gradient descent", search.gradient_descent, BUDGET),
        ("brute force", search.brute_force, BUDGET),
        ("random search", search.random_search, BUDGET),
        ("random guess", search.random_guess, 1),
    ):
        points = y.copy()
        points[inside] = find()
        results[method] = score(points, draws + tries * int(inside.sum()))
    ours = example.problem.nearest_failure(example.decisions, scenarios.to(options.device), example.epsilon)
    return results | {"torchcredo": score(ours.cpu().numpy(), example.problem.solves)}


def claims(results: dict[str, dict[str, Result]]) -> list[Claim]:
    ours = {name: result["torchcredo"] for name, result in results.items()}
    paper = {name: error for name, (_, _, error) in zip(PROBLEMS, published.SOLVER["torchcredo"], strict=True)}
    errors = {name: max(ours[name].error, ours[name].point_error) for name in ("QP", "SOCP", "IP")}
    violation = max(result.violation for result in ours.values())
    return [
        Claim(
            "QP, SOCP and IP: both of our errors are below the paper's",
            ", ".join(f"{error:.1e} against {paper[name]}" for name, error in errors.items()),
            all(error < paper[name] for name, error in errors.items()),
        ),
        Claim(
            "Our points never violate the constraint", f"largest share {violation:g}", violation == 0, is_promise=True
        ),
    ]


def run(options: Options) -> list[Claim]:
    draws = 10 if options.quick else 1000
    results = {name: measure(name, draws, options) for name in progress(PROBLEMS, "Solver table")}
    rows = []
    for column, (name, methods) in enumerate(results.items()):
        for method, result in methods.items():
            paired = zip(result, published.SOLVER[method][column], strict=False)
            cells = [f"{_figure(ours)} ({paper:.2f})" for ours, paper in paired]
            rows.append([name, method, *cells, _figure(result.worst_error), _figure(result.point_error), result.solves])
    header = ["problem", "method", "objective", "violation", "error", "worst error", "point error", "solves"]
    print_table(f"Nearest failures of {draws} draws (the paper's figure)", header, rows)
    return claims(results)


def _figure(value: float) -> str:
    return f"{value:.0e}" if 0 < value < 0.0005 else f"{value:.3f}"


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
