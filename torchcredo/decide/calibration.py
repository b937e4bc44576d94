"""The calibration rows, the signs that they are unfit, and the choices that were made with them."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conformal.checks import check_drift, check_overlap, check_repeats, check_span
from ..conformal.estimates import Scores
from ..core.diagnostics import FewRowsWarning, warn
from ..core.memo import Memo
from ..data.cases import Cases, Index, Rows
from ..data.conversion import to_numpy
from ..data.schema import read_groups
from ..programs.base import Decisions, Program, Solution
from .config import Config
from .sampler import Sampler
from .scenarios import observed
from .sharding import check_same

NO_CALIBRATION = "There is no calibration. Call calibrate(y) first, and again after each fit."


class Pick(NamedTuple):
    """A decision that was chosen with the calibration rows."""

    point: Tensor
    others: Tensor
    """`[D - 1, d]`: the candidates that it was preferred to."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """Rows that the model was not fitted on. It is void once the model changes, so no key here holds the model."""

    rows: Rows
    labels: list[Hashable] = field(default_factory=list)
    """The distinct groups, in the order of the rows' codes."""
    distances: Tensor | None = None
    """`[n]`: the conformal scores, each row's distance from one draw."""
    logged: Decisions | None = None
    """The decisions that were taken in the rows."""
    training: Rows | None = None
    """Other rows, from which candidates and rivals may be taken."""
    cautions: list[str] = field(default_factory=list)
    """The warnings that the rows gave rise to."""
    picks: list[Pick] = field(default_factory=list)
    fitted_plans: list[Tensor] = field(default_factory=list)
    """Advised decisions that were fitted to these rows, so that no sharing of the confidence allows for them."""
    validations: Memo[dict[Hashable, Any]] = field(default_factory=lambda: Memo(16), init=False)
    """What has been worked out about the latest decisions that were tried in the rows."""
    derived: Memo[Any] = field(default_factory=lambda: Memo(16), init=False)
    _frozen: Memo[Sampler] = field(default_factory=lambda: Memo(1), init=False)

    @classmethod
    def of(cls, rows: Rows, sampler: Sampler, logged: Decisions | None, training: Rows | None) -> "Calibration":
        """Score the rows, and warn of signs that they are not fresh and exchangeable."""
        grouped = cls(rows, list(dict.fromkeys(rows.cases.groups or ())))
        rows = replace(rows, cases=grouped.placed(rows.cases))
        errors = errors_of(rows, sampler)
        distances = None if errors is None else errors.norm(dim=1).to(rows.y.dtype)
        calibration = cls(rows, grouped.labels, distances, logged, training)
        if training is not None:
            check_fresh(rows, training)
        check_repeats(_table(rows, with_contexts=True))
        calibration._check_order(errors)
        return calibration

    @cached_property
    def digest(self) -> bytes:
        """Equal for calibrations on the same scenarios."""
        return hashlib.blake2b(to_numpy(self.rows.y).tobytes()).digest()

    def check_groups(self, cases: Cases) -> None:
        """Cases must have groups if the rows do, and only then."""
        if cases.groups is None and self.labels:
            raise ValueError("groups was given to calibrate but is missing here. Pass the group of each context.")
        if cases.groups is not None and not self.labels:
            raise ValueError("groups is given here but was missing in calibrate. Calibrate with each row's group.")

    def placed(self, cases: Cases) -> Cases:
        """The cases, with the codes of their groups if they have any."""
        if cases.groups is None:
            return cases
        self.check_groups(cases)
        return replace(cases, codes=torch.tensor(self.codes(cases.groups), device=self.rows.y.device))

    def codes(self, groups: Sequence[Hashable]) -> list[int]:
        """Each group's place among `labels`, or -1 with a warning."""
        place = {label: code for code, label in enumerate(self.labels)}
        if unseen := list(dict.fromkeys(label for label in groups if label not in place)):
            warn(
                f"No calibration row is in the groups {unseen[:8]}, so their risk is 1.",
                FewRowsWarning,
                remedy="Calibrate with rows from them.",
                topic="unseen groups",
            )
        return [place.get(label, -1) for label in groups]

    def code_of(self, group: Any) -> int | None:
        """The code of one group that the user names: -1 if it has no rows, None for all rows."""
        if group is None:
            return None
        if not self.labels:
            raise ValueError("group is given here but groups was missing in calibrate. Calibrate with them.")
        return self.codes(read_groups([group] if isinstance(group, tuple) else group, 1, "group"))[0]

    def members(self, code: int | None) -> Index:
        """The rows of one group, or all."""
        codes = self.rows.cases.codes
        return slice(None) if code is None or codes is None else (codes == code).nonzero()[:, 0]

    def part(self, index: Tensor, *, grouped: bool) -> "Calibration":
        """Some of the rows, without their logged decisions."""
        rows = self.rows[index]
        distances = None if self.distances is None else self.distances[index]
        rows = replace(rows, cases=replace(rows.cases, codes=None, groups=rows.cases.groups if grouped else None))
        part = Calibration(rows, list(dict.fromkeys(rows.cases.groups or ())), distances, None, self.training)
        return replace(part, rows=replace(rows, cases=part.placed(rows.cases)), cautions=self.cautions)

    def split(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """The places of `count` random rows, and of the others."""
        rows = torch.from_numpy(np.random.default_rng(seed).permutation(len(self.rows))).to(self.rows.y.device)
        return rows[:count], rows[count:]

    def to(self, device: torch.device) -> "Calibration":
        return replace(
            self,
            rows=self.rows.to(device),
            distances=None if self.distances is None else self.distances.to(device),
            logged=self.logged and self.logged.to(device),
            training=self.training and self.training.to(device),
            picks=[Pick(pick.point.to(device), pick.others.to(device)) for pick in self.picks],
            fitted_plans=[plan.to(device) for plan in self.fitted_plans],
        )

    def tables(self, *, strict: bool) -> list[Scores]:
        """The conformal scores of each group."""
        distances = self.distances
        if distances is None:
            return []
        codes = range(len(self.labels)) or [None]
        return self.derived.get(
            ("tables", strict), lambda: [Scores(distances[self.members(code)], strict=strict) for code in codes]
        )

    def hindsight(self, program: Program, block: slice, *, points: bool = False) -> Solution:
        """The optima of some rows. Where they take a solver, every decision that is tried there shares them."""
        solved = self.derived.get(("hindsight", program), dict) if program.needs_solver else {}
        key = block.indices(len(self.rows))
        if key not in solved or (points and solved[key].point is None):
            solved[key] = program.solve(observed(self.rows)[block], points=points)
        return solved[key]

    def training_optima(self, program: Program, most: int) -> tuple[Rows, Solution]:
        """No more than `most` of the training rows, and their optima."""
        assert self.training is not None
        rows = self.training.thinned(most)
        return rows, self.derived.get(("training", program, len(rows)), lambda: program.solve(observed(rows)))

    def frozen(self, config: Config) -> Config:
        """`config`, with a model that no later fit can change."""
        sampler = self._frozen.get(None, config.sampler.frozen)
        return replace(config, sampler=replace(config.sampler, model=sampler.model, guard=sampler.guard))

    def check_near(self, cases: Cases) -> None:
        """Warn of contexts and known inputs far outside those of the rows."""
        past = self.rows.cases
        for name, old, new in (("x", past.x, cases.x), ("known", past.known, cases.known)):
            if old is not None and new is not None:
                low, high = self.derived.get(("span", name), partial(old.aminmax, dim=0))
                check_span(new, low, high, len(old), name)

    def check_shared(self, config: Config, cases: Cases, *request: Any) -> None:
        """Where processes share the cases, all must hold these rows and make this request."""
        if config.shard and cases.differ:
            past = self.rows.cases
            check_same(
                *request, self.rows.y, past.x, past.known, past.samples, past.groups, self.training and self.training.y
            )

    def note_pick(self, point: Tensor, candidates: Tensor) -> None:
        """Remember that `point` was chosen from `candidates` with these rows."""
        fresh = Pick(point.clone(), candidates[(candidates != point).any(1)])
        if not any(all(map(torch.equal, pick, fresh)) for pick in self.picks):
            self.picks.append(fresh)

    def went_into(self, points: Tensor) -> bool:
        """Whether `points` is a lone decision that was fitted to these rows."""
        return len(points) == 1 and any(_holds(points, plan) for plan in self.fitted_plans)

    def passed_over(self, points: Tensor) -> int:
        """How many decisions, other than `points`, lost to one of them in a choice that was made with these rows."""
        others = [pick.others for pick in self.picks if _holds(points, pick.point)]
        if not others:
            return 0
        return len(torch.cat([points, *others]).unique(dim=0)) - len(points.unique(dim=0))

    def _check_order(self, errors: Tensor | None) -> None:
        y = self.rows.y
        spread = (y - y.median(0).values if errors is None else errors).norm(dim=1)
        series = [spread, y]
        if errors is not None and self.rows.cases.differ:
            series.append(errors)
        check_drift(torch.column_stack(series), self.rows.cases.codes)


def errors_of(rows: Rows, sampler: Sampler) -> Tensor | None:
    """`[n, p]`: each row less one draw for its case. None if there is nothing to draw from."""
    if not sampler.serves(rows.cases):
        return None
    draws = replace(sampler, dim=rows.y.shape[1]).one_each(rows.cases)
    return rows.y.double() - draws.to(rows.y.device, torch.float64)


def check_fresh(rows: Rows, used: Rows, name: str = "calibration rows", use: str = "fitting") -> None:
    """Warn if `rows` are among those already `used`."""
    if used.y.shape[1] != rows.y.shape[1]:
        return
    x = rows.cases.x
    alike = x is not None and used.cases.x is not None and x.shape[1] == used.cases.x.shape[1]
    check_overlap(_table(used, with_contexts=alike), _table(rows, with_contexts=alike), name, use)


def _table(rows: Rows, *, with_contexts: bool) -> np.ndarray:
    parts = [rows.y, rows.cases.known, rows.cases.x if with_contexts else None]
    return np.hstack([to_numpy(part) for part in parts if part is not None])


def _holds(points: Tensor, point: Tensor) -> bool:
    """Loosely, so that a copy in a short dtype, or one that was printed, is still recognised."""
    return bool(((points - point).abs() <= 1e-3 * point.abs() + 1e-6 * point.abs().max()).all(1).any())
