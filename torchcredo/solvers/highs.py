"""Linear and mixed-integer solves by HiGHS: scaled, with zero gaps unless asked, and checked in the user's units.

HiGHS's tolerances are absolute, so one large number can hide a broken constraint or a better point. Each answer is
therefore checked row by row against that row's own terms. One that fails is solved again in other units, or with the
integer variables that let it through held fixed. If nothing passes, the solve has failed.
"""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .answers import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Answers
from .polyhedron import Polyhedron, Sides, equilibrate, power_of_two

ACCURACY = 1e-11
"""The relative accuracy of a solution's entries that are not whole numbers."""
FEASIBILITY = 1e-9
"""HiGHS's tolerance, and the share of its own terms by which a row may be broken if no solve does better."""

# Costs are scaled up so that the tolerances are far below any real difference.
_LP_COST = 2.0**7
_MIP_COST = 2.0**20
_SMALL_COST = 2.0**-8
_LARGEST_COST = 2.0**46
_MAGNIFICATIONS = (2.0**10, 2.0**24)
_ZEROS = (1e-14, 0.0, 1e-11)
"""The shares of its largest entry below which an entry is tried as a zero, until the answer passes its check."""
_DEEPEST_BRANCH = 8
_WIDEST_RANGE = 1e8
_CONCLUSIVE = ("kInfeasible", "kUnbounded", "kUnboundedOrInfeasible", "kTimeLimit")
# While only the costs change, the last basis stays primal feasible. While the sides do, few dual pivots are needed, and
# the cheap Devex weights and our own scaling serve.
_AFTER_NEW_COSTS = {"simplex_strategy": 4}
_AFTER_NEW_SIDES = {
    "simplex_strategy": 1,
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
_OPTIONS = {
    "output_flag": False,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": FEASIBILITY,
    "primal_feasibility_tolerance": FEASIBILITY,
    "dual_feasibility_tolerance": FEASIBILITY,
    "small_matrix_value": 1e-12,
}
_UNPROVEN = (
    "Its point breaks a constraint, or is not shown to be optimal, in the model's own units. Rescale the largest and "
    "smallest coefficients, such as a big-M."
)


@dataclass(frozen=True)
class Limits:
    """When a solve may stop early."""

    time_limit: float | None = None
    mip_gap: float = 0.0


NO_LIMITS = Limits()


class Instances(NamedTuple):
    """The numbers of N programs over one polyhedron. Any but `costs` may be left out, to use the polyhedron's own."""

    costs: np.ndarray
    """`[N, n]`."""
    sides: Sides | None = None
    """Each `[N, m]`."""
    entries: np.ndarray | None = None
    """`[N, nonzeros]`, in place of the matrix's `data`."""
    allowance: np.ndarray | None = None
    """`[N, m]`: the rounding in the sides."""

    def take(self, rows: Any) -> "Instances":
        sides = self.sides and Sides(self.sides.lower[rows], self.sides.upper[rows])
        entries, allowance = (None if part is None else part[rows] for part in (self.entries, self.allowance))
        return Instances(self.costs[rows], sides, entries, allowance)


class _Units(NamedTuple):
    """HiGHS sees each row divided by `rows`, each variable divided by `columns`, and the objective times `cost`."""

    rows: np.ndarray
    columns: np.ndarray
    cost: float


class _Outcome(NamedTuple):
    status: str
    point: np.ndarray | None = None
    duals: np.ndarray | None = None
    gap: float = 0.0
    """How much less than `point` the optimum may cost."""


_OVERFLOW = _Outcome("the costs overflow")


_has_scheduler: ContextVar[bool] = ContextVar("has_scheduler", default=False)


@contextmanager
def own_scheduler() -> Iterator[None]:
    """HiGHS keeps the thread pool of its first run, and then refuses a run of the user's with other `threads`.

    Starting a pool takes as long as many small solves, so only the outermost use of this ends it.
    """
    import highspy

    token = _has_scheduler.set(True)
    try:
        yield
    finally:
        _has_scheduler.reset(token)
        if not _has_scheduler.get():
            highspy.Highs.resetGlobalScheduler(True)


@dataclass(eq=False)
class Highs:
    """Minimises `cost . z` over a polyhedron. It pickles as its arrays; each thread builds its own solver."""

    polyhedron: Polyhedron
    limits: Limits = NO_LIMITS
    warm: bool = False
    """Start each solve where the last one ended. The choice among tied optima then depends on history."""
    start: Instances | None = None
    """Otherwise linear solves begin at the optimal basis of this one instance, or from nothing."""
    accepts_incumbent: bool = False
    """Whether the best point of a search that ran out of time is an answer, or a failure."""
    checks_duals: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)
    """HiGHS's own, on top of the usual ones."""
    depth: int = 0
    """How many branches on integer variables led to this problem."""

    def __post_init__(self) -> None:
        self._is_mip = bool(self.polyhedron.integer.any())
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Highs, tuple(getattr(self, part.name) for part in fields(self))

    @property
    def batch_size(self) -> int:
        """How many solves to make between two steps of a progress bar."""
        return 4 if self._is_mip else 256

    def __call__(self, costs: np.ndarray) -> Answers:
        return self.solve(Instances(costs))

    def solve(self, batch: Instances) -> Answers:
        """One answer for each instance, with `values`, `bounds` and, for a linear program, the rows' `duals`."""
        count = len(batch.costs)
        answers = Answers(np.zeros(batch.costs.shape), np.full(count, OPTIMAL), rounding=ACCURACY)
        answers.duals = np.zeros((count, len(self.polyhedron.row_lower)))
        gaps = np.zeros(count)
        with self._session() as session:
            for row, outcome in enumerate(self._outcomes(session, batch)):
                if outcome.point is not None:
                    answers.points[row] = outcome.point
                    answers.duals[row] = outcome.duals
                    gaps[row] = outcome.gap
                elif batch.sides is not None and self._is_infeasible(session, batch.take([row]), outcome.status):
                    answers.status[row] = INFEASIBLE
                elif "Unbounded" in outcome.status and (ray := self._falling_ray(batch.take([row]))) is not None:
                    answers.status[row] = UNBOUNDED
                    answers.points[row] = ray
                else:
                    answers.status[row] = FAILED
                    answers.reason = f"HiGHS ended with the status {outcome.status!r}."
                    answers.reason += f" {_UNPROVEN}" * (outcome.status in ("kOptimal", "kModelError"))
        answers.values = np.einsum("ij,ij->i", batch.costs, answers.points)
        answers.bounds = answers.values - gaps
        return answers

    def is_empty(self) -> bool:
        sides = Sides(*(side[None] for side in self.polyhedron.sides))
        return bool(self.solve(Instances(np.zeros((1, self.polyhedron.dim)), sides)).status[0] == INFEASIBLE)

    def basis(self, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An optimal vertex, and HiGHS's name for the status of each variable and then of each row."""
        batch = Instances(cost[None])
        with self._session() as session:
            outcome = self._first_try(session, batch.take(0), self._usual_units(batch)[0])
            basis = session.solver.getBasis()
        if outcome.point is None or not basis.valid:
            return None
        return outcome.point, np.array([entry.name for entry in [*basis.col_status, *basis.row_status]])

    @contextmanager
    def _session(self) -> Iterator["_Session"]:
        # It is put back only after a clean run, so that Ctrl-C leaves no half-changed model behind.
        session = vars(self._local).pop("session", None)
        with own_scheduler():
            if session is None:
                session = _Session(self.polyhedron, self.limits, self.accepts_incumbent)
                session.configure(self.options)
                if self.start is not None and not self._is_mip:
                    session.load(self.start.take(0), self._usual_units(self.start)[0])
                    if session.run().point is not None:
                        session.start = session.solver.getBasis()
            yield session
        self._local.session = session

    def _outcomes(self, session: "_Session", batch: Instances) -> list[_Outcome]:
        units = self._usual_units(batch)
        first = [self._first_try(session, batch.take(row), units[row]) for row in range(len(units))]
        outcomes = self._checked(batch, first, FEASIBILITY if self._is_mip else ACCURACY)
        for row, outcome in enumerate(outcomes):
            if outcome.point is not None and not self._is_mip:
                continue
            one = batch.take([row])
            # Nothing proves a search right, so one over numbers of very different sizes gets a second opinion.
            is_suspect = self._is_mip and outcome.status != "kTimeLimit" and self._is_badly_scaled(one)
            is_settled = outcome.status == "kTimeLimit" or (self._is_mip and outcome.status == "kInfeasible")
            if outcome.point is None and (first[row].point is not None or not is_settled):
                outcome = self._second_try(session, one, first[row])
            if is_suspect:
                other = self._in_other_units(session, one)
                if other.point is not None and (outcome.point is None or _is_better(one, other.point, outcome.point)):
                    outcome = other
            outcomes[row] = outcome
        return outcomes

    def _is_badly_scaled(self, one: Instances) -> bool:
        sizes = np.abs(self.polyhedron.matrix.data if one.entries is None else one.entries)
        return bool(sizes.max(initial=0) > _WIDEST_RANGE * sizes[sizes > 0].min(initial=1.0))

    def _usual_units(self, batch: Instances) -> list[_Units]:
        """Rows of length about 1, and a set that is neither far smaller nor far larger than 1."""
        region = self.polyhedron
        count = len(batch.costs)
        norms = region.row_norms if batch.entries is None else region.norms_with(batch.entries)
        scale = np.ones(())
        if not self._is_mip:
            scale = region.scale_with(batch.sides or region.sides, norms)
            scale = np.where((scale > 2**-7) & (scale < 2**14), 1.0, power_of_two(scale))
        rows = np.broadcast_to(power_of_two(norms) * scale[..., None], (count, norms.shape[-1]))
        columns = np.broadcast_to(scale[..., None], batch.costs.shape)
        exponents = np.frexp(np.abs(batch.costs).max(1, initial=0.0))[1].clip(-900)
        costs = np.ldexp(_MIP_COST if self._is_mip else _LP_COST, -exponents) / scale
        return [_Units(*parts) for parts in zip(rows, columns, costs, strict=True)]

    def _first_try(self, session: "_Session", one: Instances, units: _Units) -> _Outcome:
        if not np.isfinite(one.costs).all():
            return _OVERFLOW
        if self.warm:
            session.update(one, units)
        else:
            session.load(one, units, session.start)
        outcome = session.run()
        sizes = np.abs(session.cost[session.cost != 0])
        if outcome.point is None or sizes.min(initial=1.0) >= _SMALL_COST or outcome.status == "kTimeLimit":
            return outcome
        # Beside a large penalty, the other costs were lost in the tolerances. Go on with them in view.
        factor = 2.0 ** min(-math.frexp(sizes.min())[1], np.log2(_LARGEST_COST / sizes.max()) // 1)
        session.set_cost(one, units._replace(cost=units.cost * factor))
        finer = session.run()
        if finer.point is None and not self._is_mip and "Unbounded" not in finer.status:
            return outcome
        is_worse = self._is_mip and finer.point is not None and one.costs @ (finer.point - outcome.point) > 0
        return outcome if is_worse else finer

    def _second_try(self, session: "_Session", one: Instances, first: _Outcome) -> _Outcome:
        """For a batch of one instance, whose first answer has no point or failed its check."""
        region = self.polyhedron.changed(one.take(0).sides, one.take(0).entries)
        if self._is_mip and first.point is not None and (branched := self._branch(region, one, first)):
            return branched
        outcome = self._in_other_units(session, one)
        if outcome.point is not None:
            return outcome
        if first.point is None:
            return first if first.status == "kInfeasible" else outcome
        # Data with few digits may contradict itself by a hair. Whole numbers cannot.
        numbers = np.concatenate([region.matrix.data, *region.sides, region.lower, region.upper])
        if outcome.status == "kInfeasible" and not (numbers[np.isfinite(numbers)] * 256 % 1).any():
            return outcome
        rough = self._checked(one, [first], FEASIBILITY)[0]
        return outcome if rough.point is None and "Unbounded" not in outcome.status else rough

    def _in_other_units(self, session: "_Session", one: Instances) -> _Outcome:
        """With all the numbers brought close to 1, and then magnified until the tolerances hide nothing."""
        if not np.isfinite(one.costs).all():
            return _OVERFLOW
        region = self.polyhedron.changed(one.take(0).sides, one.take(0).entries)
        rows, columns, cost = equilibrate(region, one.costs[0])
        # An integer variable cannot be magnified, and HiGHS's search has crashed on the huge coefficients that result.
        for magnification in (1.0,) if self._is_mip else _MAGNIFICATIONS:
            session.load(one.take(0), _Units(rows / magnification, columns / magnification, cost * magnification**2))
            outcome = self._checked(one, [session.run()], ACCURACY)[0]
            if outcome.point is not None or outcome.status in _CONCLUSIVE:
                break
        return outcome

    def _branch(self, region: Polyhedron, one: Instances, first: _Outcome) -> _Outcome | None:
        """An integer variable with a big coefficient lets a flow through when it is a hair off a whole number.

        Solve with the variables of the broken rows held at their whole values. If that costs more, branch on one.
        """
        assert first.point is not None
        cost = one.costs[0]
        point = np.where(region.integer, first.point.round(), first.point)
        activity, allowed = _activity(region, point[None], FEASIBILITY)
        broken = (region.sides.excess(activity) > allowed)[0]
        leverage = (broken @ abs(region.matrix)) * region.integer
        if not leverage.any() or self.depth == _DEEPEST_BRANCH:
            return None

        def solve(part: Polyhedron) -> Answers:
            sides = Sides(*(side[None] for side in part.sides))
            solver = replace(self, polyhedron=part, start=None, depth=self.depth + 1)
            return solver.solve(Instances(one.costs, sides, allowance=one.allowance))

        found = solve(region.holding(region.integer, point))
        least = cost @ first.point - first.gap
        is_dearer = found.values[0] > cost @ first.point + FEASIBILITY * np.abs(cost) @ np.abs(point)
        if found.status[0] != OPTIMAL or is_dearer:
            chosen = np.arange(region.dim) == leverage.argmax()
            below = replace(region, upper=np.where(chosen, point - 1, region.upper))
            above = replace(region, lower=np.where(chosen, point + 1, region.lower))
            parts = []
            for part in (region.holding(chosen, point), below, above):
                if (part.lower <= part.upper).all():
                    parts.append(solve(part.holding(part.integer & (part.lower == part.upper), part.lower)))
                    if parts[-1].status[0] not in (OPTIMAL, INFEASIBLE):
                        return _Outcome("kOptimal")
            found = Answers.join(parts)
            found = found[found.status == OPTIMAL]
            if not len(found.status):
                return _Outcome("kInfeasible")
            least = found.bounds.min()
        best = found.values.argmin()
        has_gap = first.gap > 0 or (found.bounds < found.values).any()
        gap = max(0.0, found.values[best] - least) * has_gap
        return _Outcome(first.status, found.points[best], np.zeros(len(region.row_lower)), gap)

    def _checked(self, batch: Instances, outcomes: list[_Outcome], tolerance: float) -> list[_Outcome]:
        """The outcomes with their points tidied, or without them if they are not proved."""
        region = self.polyhedron
        checked = [_Outcome(outcome.status) for outcome in outcomes]
        rows = np.flatnonzero([outcome.point is not None for outcome in outcomes])
        for zero in _ZEROS:
            if not len(rows):
                break
            points = _without_small(np.array([outcomes[row].point for row in rows]), zero)
            points = np.clip(np.where(region.integer, points.round(), points), region.lower, region.upper) + 0.0
            duals = _without_small(np.array([outcomes[row].duals for row in rows]), zero)
            proved = self._is_proved(batch.take(rows), points, duals, tolerance)
            for row, point, dual in zip(rows[proved], points[proved], duals[proved], strict=True):
                checked[row] = outcomes[row]._replace(point=point, duals=dual)
            rows = rows[~proved]
        return checked

    def _is_proved(self, batch: Instances, points: np.ndarray, duals: np.ndarray, tolerance: float) -> np.ndarray:
        """`[N]`: primal feasibility, and for a linear program dual feasibility and complementary slackness."""
        region = self.polyhedron
        lower, upper = batch.sides or region.sides
        activity, allowed = _activity(region, points, tolerance, batch.entries)
        allowed += 0.0 if batch.allowance is None else batch.allowance
        feasible = (np.maximum(lower - activity, activity - upper) <= allowed).all(1)
        if self._is_mip or not self.checks_duals:
            return feasible
        is_tight = np.where(duals > 0, activity - lower, upper - activity) <= allowed
        charged, size = region.times(duals * is_tight, batch.entries, transposed=True)
        reduced = batch.costs - charged
        matters = np.abs(reduced) > tolerance * (size + np.abs(batch.costs))
        can_improve = np.where(reduced > 0, points - region.lower, region.upper - points) > tolerance * np.abs(points)
        return feasible & ~(matters & can_improve).any(1)

    def _is_infeasible(self, session: "_Session", one: Instances, status: str) -> bool:
        if status == "kUnboundedOrInfeasible":
            status = self._outcomes(session, one._replace(costs=np.zeros_like(one.costs)))[0].status
        return status in ("kInfeasible", "kUnboundedOrInfeasible")

    def _falling_ray(self, one: Instances) -> np.ndarray | None:
        """A feasible direction along which the objective falls: the proof that a scenario is unbounded."""
        ray = self._recession.solve(Instances(one.costs, entries=one.entries)).points[0]
        return ray if one.costs[0] @ ray < 0 else None

    @cached_property
    def _recession(self) -> "Highs":
        return Highs(self.polyhedron.recession_cone(1.0), self.limits, self.warm, checks_duals=False)


def _activity(
    region: Polyhedron, points: np.ndarray, tolerance: float, entries: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Of each row at each point, and how far it may be off. Whole numbers are exact, so a big-M excuses nothing."""
    activity, size = region.times(points, entries)
    if not region.integer.any():
        return activity, tolerance * size
    return activity, 1e-13 * size + tolerance * region.times(points * ~region.integer, entries)[1]


def _is_better(one: Instances, point: np.ndarray, rival: np.ndarray) -> bool:
    terms = one.costs[0] * (point - rival)
    return bool(terms.sum() < -FEASIBILITY * np.abs(terms).sum())


def _without_small(values: np.ndarray, share: float) -> np.ndarray:
    sizes = np.abs(values)
    return values * (sizes >= share * sizes.max(1, keepdims=True, initial=0.0))


class _Session:
    """One `highspy.Highs`, and the units of the instance that it holds."""

    def __init__(self, polyhedron: Polyhedron, limits: Limits, accepts_incumbent: bool) -> None:
        import highspy

        self.solver = highspy.Highs()
        self.configure(_OPTIONS | {"mip_rel_gap": limits.mip_gap})
        self.start: Any = None
        self.cost = np.zeros(0)
        self._region = polyhedron
        self._limits = limits
        self._is_mip = bool(polyhedron.integer.any())
        self._accepts_incumbent = accepts_incumbent and self._is_mip
        self._units: _Units | None = None
        self._sides = polyhedron.sides
        self._rows = np.arange(len(polyhedron.row_lower), dtype=np.int32)
        self._columns = np.arange(polyhedron.dim, dtype=np.int32)

    def configure(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            self.solver.setOptionValue(name, value)

    def load(self, one: Instances, units: _Units, basis: Any = None) -> None:
        """Pass the whole model, which drops all that earlier solves left behind."""
        region = self._region
        matrix = region.matrix
        self._sides = one.sides or region.sides
        entries = matrix.data if one.entries is None else one.entries
        self.cost = one.costs * units.columns * units.cost
        rowwise, minimise = 2, 1
        status = self.solver.passModel(
            region.dim,
            len(self._rows),
            len(entries),
            rowwise,
            minimise,
            0.0,
            self.cost,
            region.lower / units.columns,
            region.upper / units.columns,
            self._sides.lower / units.rows,
            self._sides.upper / units.rows,
            matrix.indptr,
            matrix.indices,
            entries * units.columns[matrix.indices] / units.rows[region.entry_rows],
            region.integer.astype(np.int32),
        )
        self._units = None if status.name == "kError" else units
        if basis is not None and basis.valid:
            self.solver.setBasis(basis)

    def update(self, one: Instances, units: _Units) -> None:
        """Change only what differs, which keeps the basis and its factors."""
        held = self._units
        self.configure(_AFTER_NEW_COSTS if one.sides is None else _AFTER_NEW_SIDES)
        if held is None or one.entries is not None or not np.array_equal(held.columns, units.columns):
            self.load(one, units, self.solver.getBasis())
            return
        self.set_cost(one, held._replace(cost=units.cost))
        if one.sides is not None:
            self._sides = one.sides
            lower, upper = (side / held.rows for side in one.sides)
            if self.solver.changeRowsBounds(len(lower), self._rows, lower, upper).name == "kError":
                self._units = None

    def set_cost(self, one: Instances, units: _Units) -> None:
        cost = one.costs * units.columns * units.cost
        if not np.array_equal(cost, self.cost):
            self.solver.changeColsCost(len(cost), self._columns, cost)
        self.cost = cost
        self._units = units

    def run(self) -> _Outcome:
        """Solve, and give the answer in the user's units."""
        solver = self.solver
        units = self._units
        if units is None:
            return _Outcome("kModelError")
        if not self._region.dim:
            is_met = (self._sides.excess(np.zeros(len(self._rows))) <= 0).all()
            return _Outcome("kOptimal", self.cost, np.zeros(len(self._rows))) if is_met else _Outcome("kInfeasible")
        if self._limits.time_limit is not None:
            # The limit of an LP counts all earlier solves too.
            spent = 0.0 if self._is_mip else solver.getRunTime()
            solver.setOptionValue("time_limit", self._limits.time_limit + spent)
        solver.run()
        status = solver.getModelStatus().name
        solution = solver.getSolution()
        stopped = status == "kTimeLimit" and self._accepts_incumbent and solution.value_valid
        if status != "kOptimal" and not stopped:
            return _Outcome(status)
        point = np.array(solution.col_value) * units.columns
        if not self._is_mip:
            return _Outcome(status, point, np.array(solution.row_dual) / (units.rows * units.cost))
        gap = 0.0
        if stopped or self._limits.mip_gap:
            info = solver.getInfo()
            gap = max(0.0, info.objective_function_value - info.mip_dual_bound) / units.cost
        return _Outcome(status, point, np.zeros(len(self._rows)), gap) if math.isfinite(gap) else _Outcome(status)
