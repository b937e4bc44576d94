"""Which solver serves a cone program, as it stands, with a fixed decision, or in extensive form."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...solvers.answers import OPTIMAL, Answers, Solver
from ...solvers.convex.active_set import ActiveSet
from ...solvers.convex.cones import Cone, ConeProgram, Pattern
from ...solvers.convex.conic import Conic
from ...solvers.convex.named import DIALECTS, Dialect, Named
from ...solvers.highs import NO_LIMITS, Limits
from ..linear.extensive import places_of_copies
from .linear import Linear

_EQUALITY, _INEQUALITY, _CURVED = 0, 1, 2


@dataclass(frozen=True, eq=False)
class SolverChoice:
    """A user's wishes: a cvxpy solver's `name`, if any, its own `options`, and when it may stop."""

    name: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    limits: Limits = NO_LIMITS

    def proves_bounds(self, program: ConeProgram) -> bool:
        """Whether an answer is optimal or comes with a bound. A search whose gap cannot be read is a heuristic."""
        return self.name is None or not program.integer.any() or DIALECTS.get(self.name, Dialect()).gap is not None

    def takes_as_linear(self, program: ConeProgram) -> bool:
        return program.is_linear and self.name in (None, "HIGHS") and not self.options

    def solver(self, program: ConeProgram) -> Solver:
        """A solver whose answers have values, errors and bounds, or a `ValueError` that names one to install."""
        if self.takes_as_linear(program):
            return Linear(program, self.limits)
        if program.integer.any() or self.options or self.name not in (None, "CLARABEL"):
            return Named.for_program(program, self.name, self.options, self.limits)
        if not program.input_dim:
            # An extensive form, in whose many curved cones Clarabel stalls if it is asked for more.
            return Conic(program, time_limit=self.limits.time_limit, tolerance=1e-9 * bool(program.cones))
        batched = self.name is None and ActiveSet.suits(program)
        return Conic(program, ActiveSet(program) if batched else None, self.limits.time_limit)


class FixedDecision:
    """Solves a program for rows `[z, slack, inputs]`, with the first `dim` entries of its point fixed at `z`.

    A decision on the boundary may lie outside it by rounding. Slack flatters a decision, so a row may use its slack
    only if it has no solution without.
    """

    def __init__(self, program: ConeProgram, dim: int, choice: SolverChoice) -> None:
        self._program = program
        self._columns = program.point[:dim]
        fixed = program.fixing(self._columns)
        self._choice = SolverChoice() if program.integer.any() and not fixed.integer.any() else choice
        self._exact = self._choice.solver(fixed)
        self.batch_size = getattr(self._exact, "batch_size", 64)

    def __call__(self, rows: np.ndarray) -> Answers:
        z, slack, inputs = np.split(rows, [len(self._columns), 2 * len(self._columns)], axis=1)
        answers = self._exact(np.hstack([z, inputs]))
        if len(waiting := np.flatnonzero((answers.status != OPTIMAL) & slack.any(1))):
            answers[waiting] = self._loose(np.hstack([z - slack, z + slack, inputs])[waiting])
        return answers

    @cached_property
    def _loose(self) -> Solver:
        return self._choice.solver(self._program.fixing(self._columns, loosely=True))


@dataclass(frozen=True)
class ExtensiveForm:
    """Solves for one decision, the first `dim` entries of the point, for each row `[K scenarios, K weights, known]`.

    Each distinct scenario gets a copy of the variables and constraints that are tied to an uncertain value other than
    through the decision. With `cvar`, the objective is Rockafellar and Uryasev's `t + E max(cost - t, 0) / (1 - cvar)`.
    """

    program: ConeProgram
    choice: SolverChoice
    dim: int
    scenario_dim: int
    cvar: float | None

    batch_size = 1

    def __call__(self, rows: np.ndarray) -> Answers:
        known_dim = self.program.input_dim - self.scenario_dim
        count = (rows.shape[1] - known_dim) // (self.scenario_dim + 1)
        answers = Answers.unsolved(len(rows), self.dim)
        for case, row in enumerate(rows):
            y, weights, known = np.split(row, [count * self.scenario_dim, len(row) - known_dim])
            y, place = np.unique(y.reshape(count, -1)[weights > 0], axis=0, return_inverse=True)
            inputs = np.hstack([y, np.tile(known, (len(y), 1))])
            whole = self._stacked(inputs, np.bincount(place.ravel(), weights[weights > 0]))
            answers[np.array([case])] = self.choice.solver(whole)(np.zeros((1, 0)))
        return answers

    def _is_uncertain(self, weights: Any) -> np.ndarray:
        return np.asarray(abs(weights[:, : self.scenario_dim]).sum(1) > 0)

    @cached_property
    def _second_stage(self) -> tuple[np.ndarray, np.ndarray]:
        """Which variables, and which rows, each scenario has a copy of."""
        program = self.program
        P, A = program.P, program.A
        width = A.shape[1]
        node = width + program.constraint_of_row
        free = ~np.isin(np.arange(width), program.point[: self.dim])
        in_P, in_A = free[P.rows] & free[P.columns], free[A.columns]
        uncertain = [
            np.flatnonzero(self._is_uncertain(program.q)),
            P.rows[self._is_uncertain(P.weights)],
            node[self._is_uncertain(program.b)],
            node[A.rows[self._is_uncertain(A.weights)]],
        ]
        edges = np.append(P.rows[in_P], node[A.rows[in_A]]), np.append(P.columns[in_P], A.columns[in_A])
        reached = _reached(width + len(node), edges, np.concatenate(uncertain))
        return reached[:width] & free, reached[node]

    def _stacked(self, inputs: np.ndarray, weights: np.ndarray) -> ConeProgram:
        program = self.program
        count = len(inputs)
        P, q, offset, A, b = program.instances(inputs)
        copied, copied_rows = self._second_stage
        column, row = places_of_copies(copied, count), places_of_copies(copied_rows, count)
        width, height = column.max() + 1, row.max(initial=-1) + 1
        kinds, sides = np.zeros((2, height))
        kinds[row] = np.digitize(np.arange(len(copied_rows)), np.cumsum([program.equalities, program.inequalities]))
        sides[row] = b
        once = (np.arange(count)[:, None] == 0) | copied_rows[program.A.rows]
        entries = [(row[:, program.A.rows], column[:, program.A.columns], A * once)]
        starts = program.equalities + program.inequalities + np.cumsum([0, *(cone.size for cone in program.cones)])
        is_copied = copied_rows[starts[:-1]]
        cones = [cone for cone, flag in zip(program.cones, is_copied, strict=True) if not flag]
        cones += [cone for cone, flag in zip(program.cones, is_copied, strict=True) if flag] * count

        # A cost that is the same in every scenario stays outside the CVaR, which it would only shift.
        risky, curved = np.zeros((2, len(copied)), dtype=bool)
        if self.cvar:
            risky = copied | self._is_uncertain(program.q)
            moving = program.P.rows[copied[program.P.rows] | self._is_uncertain(program.P.weights)]
            curved = _reached(len(copied), (program.P.rows, program.P.columns), moving)
        costs = np.bincount(column.ravel(), (weights[:, None] * q * ~risky).ravel())
        quadratic = (
            column[:, program.P.rows],
            column[:, program.P.columns],
            weights[:, None] * P * ~curved[program.P.rows],
        )
        constant = weights @ offset

        if self.cvar:
            # Further variables: t, then each scenario's excess over t, and then its quadratic cost if it has one.
            each = np.arange(count)[:, None]
            excess, above = width + 1 + each, height + each
            entries += [
                (above, column, q * risky),
                (above, width, -1.0),
                (above, excess, -1.0),
                (above + count, excess, -1.0),
            ]
            costs = np.concatenate([costs, [1.0], weights / (1 - self.cvar), np.zeros(count * curved.any())])
            sides = np.concatenate([sides, constant - offset, np.zeros(count)])
            kinds = np.append(kinds, np.full(2 * count, _INEQUALITY))
        if curved.any():
            # x' F' F x / 2 <= r is the cone |(r / s - s / 2, F x)| <= r / s + s / 2, which is best for r near s^2.
            factors = _factors(program.P, P, curved)
            scale = np.abs(factors).max() * np.median(np.abs(b[b != 0]) if b.any() else 1.0) or 1.0
            size = 2 + len(factors[0])
            first = len(sides) + size * each
            i, j = np.nonzero(factors.any(0))
            entries += [
                (above, excess + count, 1.0),
                (first + np.arange(2), excess + count, -1 / scale),
                (first + 2 + i, column[:, curved][:, j], factors[:, i, j]),
            ]
            sides = np.append(sides, np.tile([scale / 2, -scale / 2, *np.zeros(size - 2)], count))
            kinds = np.append(kinds, np.full(count * size, _CURVED))
            cones += [Cone("second order", size)] * count

        order = np.argsort(kinds, kind="stable")
        return ConeProgram(
            P=Pattern.constant(_assembled([quadratic], (len(costs), len(costs)))),
            q=sparse.csr_array(costs[:, None]),
            offset=sparse.csr_array([[constant]]),
            A=Pattern.constant(_assembled(entries, (len(sides), len(costs)))[order]),
            b=sparse.csr_array(sides[order, None]),
            equalities=int((kinds == _EQUALITY).sum()),
            inequalities=int((kinds == _INEQUALITY).sum()),
            cones=cones,
            point=column[0, program.point[: self.dim]],
            integer=np.isin(np.arange(len(costs)), column[:, program.integer]),
        )


def _reached(count: int, edges: tuple[np.ndarray, np.ndarray], seeds: np.ndarray) -> np.ndarray:
    """Which of `count` nodes are connected to one of the seeds."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(edges[0])), edges), (count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.isin(labels, labels[seeds])


def _factors(pattern: Pattern, entries: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each row of `entries`, an F such that F' F is the matrix's block on these columns."""
    blocks = np.array([pattern.matrix(row)[columns][:, columns].toarray() for row in entries])
    eigenvalues, eigenvectors = np.linalg.eigh(blocks)
    return np.asarray(np.sqrt(eigenvalues.clip(0))[..., None] * eigenvectors.transpose(0, 2, 1))


def _assembled(blocks: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """The sum of blocks of rows, columns and values, which broadcast."""
    rows, columns, values = zip(*(map(np.ravel, np.broadcast_arrays(*block)) for block in blocks), strict=True)
    return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape)
