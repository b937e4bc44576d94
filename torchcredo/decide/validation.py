"""Held-out validation: how some decisions fared in the calibration rows, and the bounds that follow for new cases."""

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from typing import Literal, TypeVar

import torch
from torch import Tensor

from ..conformal.calibrators import ConformalQuantile, VennAbers, check_rows_for_bound
from ..conformal.certificate import upper_limit
from ..conformal.checks import check_contradiction, check_enough_rows, check_like_logged
from ..conformal.estimates import METHODS
from ..core.arguments import check_fits
from ..core.chunks import slices
from ..core.diagnostics import CredoWarning, ReusedRowsWarning, issue, silenced, warn
from ..data.cases import Cases, Rows, Scenarios
from ..data.conversion import to_numpy
from ..programs.base import Decisions, Solution
from ..programs.losses import failed_solves, losses
from .calibration import Calibration
from .config import OWN_SOLVES, Columns, Config, groups_of
from .estimates import Estimator
from .scenarios import observed
from .simulation import Simulator

Value = TypeVar("Value")
Event = Literal["failure", "infeasible"]
"""Losses that are true or false."""
Amount = Literal["regret", "cost"]

EVENTS: tuple[Event, ...] = ("failure", "infeasible")
NEARLY_ALWAYS = 0.9
_FEWEST_ROWS_TO_TELL = 20
_MOST_KEPT_AMOUNTS = 2**22
_LEAST: dict[Amount, float] = {"regret": 0.0, "cost": -math.inf}
_CENSORED = {"failure": True, "regret": math.inf, "cost": math.inf}


class Validation:
    """Decisions in the calibration rows, shared by them or paired with them.

    Matrices are `[n, W]`, and a `code` limits the rows to one group's. Each result is worked out once.

    Attributes:
        passed_over: How many other ways of deciding lost to these in a choice that was made with the same rows.
    """

    def __init__(self, config: Config, calibration: Calibration, decisions: Decisions, passed_over: int = 0) -> None:
        self.config = config
        self.calibration = calibration
        self.decisions = decisions
        self.passed_over = passed_over
        self._memo = calibration.validations.get((config.key, decisions.digest), dict)

    @property
    def informed(self) -> bool:
        """Whether draws tell the rows apart."""
        cases = self.calibration.rows.cases
        return self.config.sampler.serves(cases) and (cases.differ or self.decisions.paired)

    @property
    def simulator(self) -> Simulator:
        return Simulator.like(self.config, self.calibration)

    @property
    def scored_by_mc(self) -> bool:
        """Whether the estimate `mc` is all that the risk of a new case needs."""
        return self.informed and self.simulator.exact and not self.config.problem.constraints_vary

    def remembered(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """For results that depend on nothing but this validation and the `key`. It issues the solvers' warnings."""
        if key not in self._memo:
            self._memo[key] = compute()
        self._issue_warnings()
        return self._memo[key]

    def loss(self, name: Event | Amount | Literal["optimum"], code: int | None = None) -> Tensor:
        """Each decision's loss in each row. "optimum" is `[n, 1]`.

        A censored row is a failure, with an infinite regret and cost. "infeasible" holds wherever feasibility is not
        shown. It and "cost" take no solve in hindsight.
        """
        members = self.calibration.members(code)
        too_large = len(self.calibration.rows) * self.decisions.width > _MOST_KEPT_AMOUNTS
        if too_large and name in _LEAST:
            values = self._evaluate(name, only=True)[name]
            self._issue_warnings()
            return values[members]
        if name not in self._memo:
            self._memo |= self._evaluate(name, only=too_large).items()
        self._issue_warnings()
        return self._memo[name][members]

    def seen_costs(self) -> Tensor:
        """The costs, with censored values taken as they stand. Rules are chosen by these, and never certified.

        To leave out the days that sold out would favour the rule that orders least.
        """
        rows = self.calibration.rows
        if rows.censored is None:
            return self.loss("cost")
        return self.remembered("seen", lambda: self.config.program.evaluate(self.decisions, observed(rows)).value[0])

    def count(self, event: Event = "failure", code: int | None = None) -> tuple[Tensor, int]:
        """In how many rows each decision met the event, `[W]`, and the number of rows."""

        def count() -> tuple[Tensor, int]:
            happened = self.loss(event, code)
            return happened.sum(0), len(happened)

        return self.remembered(("count", event, code), count)

    def record(self, code: int | None = None) -> Columns:
        """`[W]`: the counts that results show. Censored rows are failures, but are not shown as infeasible."""
        failures, rows = self.count("failure", code)
        counts = {"observed_failures": failures, "calibration_rows": torch.full_like(failures, rows)}
        mask = self.calibration.rows.censored
        censored = 0 if mask is None else int(mask[self.calibration.members(code)].any(1).sum())
        if self.config.problem.constraints_vary:
            counts["observed_infeasible"] = self.count("infeasible", code)[0] - censored
        if mask is not None:
            counts["observed_censored"] = torch.full_like(failures, censored)
        return counts

    def certificate(self, level: float, event: Event = "failure", code: int | None = None) -> Tensor:
        """`[W]`: Clopper-Pearson limits on the event's chance, each of which is too low with the chance `level`."""
        if code == -1:
            return self.decisions.points.new_ones(self.decisions.width)
        counts, rows = self.count(event, code)
        check_enough_rows(rows, level)
        return torch.from_numpy(upper_limit(to_numpy(counts), rows, level)).to(counts.device)

    def certify(self, confidence: float, event: Event = "failure", code: int | None = None) -> Tensor:
        """`[W]`: certificates that hold together, and for a decision that was picked with the same rows."""
        return self.certificate(
            (1 - confidence) / confidence_shares(self.decisions.width, self.passed_over), event, code
        )

    def suggested_epsilon(self) -> float:
        """An epsilon, to two digits, at which the decision with the least median regret fails in half the rows."""
        median = float(self.beyond_share(self.loss("regret")).median(0).values.min())
        return float(f"{median:.2g}")

    def beyond_share(self, regrets: Tensor, code: int | None = None) -> Tensor:
        """The least `epsilon` at which each of these regrets would have been tolerated, given the relative one."""
        relative = replace(self.config.tolerance, epsilon=0.0)
        return (regrets - relative.allowed(self.loss("optimum", code))).clamp_min(0)

    @property
    def nearly_always_fails(self) -> bool:
        """Whether every decision does, so that the tolerance cannot tell them apart."""
        failures, rows = self.count()
        return rows >= _FEWEST_ROWS_TO_TELL and int(failures.min()) >= NEARLY_ALWAYS * rows

    def summaries(self, wanted: Collection[str], level: float = 0.9) -> Columns:
        """What the `Simulator` says of the rows themselves. Unless the validation is informed, these are constants."""
        cases = replace(self.calibration.rows.cases, codes=None)
        if not self.informed:
            return without_draws(self.config, self.calibration.rows, self.decisions, Cases(len(cases)))
        keys = {name: ("summary", name, None if name == "failure" else level) for name in wanted}
        if missing := [name for name, key in keys.items() if key not in self._memo]:
            simulate = self.simulator
            alone = replace(self.config, shard=False)
            columns = alone.over_cases(lambda own, some: simulate(own, some, missing, level), self.decisions, cases)
            self._memo |= {keys[name]: columns for name in missing}
        return {
            column: values
            for name, key in keys.items()
            for column, values in self._memo[key].items()
            if column.startswith("score" if name == "failure" else name)
        }

    def venn_abers(self, code: int | None) -> VennAbers:
        """A new calibrator of the risk, fitted on the rows."""
        scores = self.summaries(["failure"])["score"][self.calibration.members(code)]
        return VennAbers.fit(scores, self.loss("failure", code))

    def conformal_quantile(self, amount: Amount, level: float, code: int | None) -> ConformalQuantile:
        """A new calibrator of the model's `level` quantile of the amount, fitted on the rows."""
        summary = self.summaries([amount], level)
        excess = ConformalQuantile.excess(self.loss(amount), summary[f"{amount} quantile"], summary[f"{amount} scale"])
        return ConformalQuantile.fit(excess[self.calibration.members(code)])

    def predict(self, decisions: Decisions, cases: Cases, wanted: Collection[str], level: float = 0.9) -> Columns:
        """For new cases, `[B, W]`: the "calibrated" risk, the "regret bound", the "cost bound" and the "cost mean".

        `wanted` names their losses: "failure", "regret" or "cost".
        """
        check_fits(len(cases) * decisions.width * len(wanted), self.config.device)
        self.prepare(cases, wanted, level)
        logged = decisions.paired and self.decisions is self.calibration.logged
        kept = {"calibrated", "regret bound", "cost bound", "cost mean", *["score", "infeasible"] * decisions.paired}

        def work(own: Decisions, some: Cases) -> Columns:
            columns = self.summarise(own, some, {*wanted, *["failure"] * logged}, level)
            columns |= self.calibrate(columns, some, wanted, level)
            return {name: values for name, values in columns.items() if name in kept}

        columns = self.config.over_cases(work, decisions, cases)
        if logged:
            self.check_like_logged(decisions, columns["score"])
        return columns

    def prepare(self, cases: Cases, wanted: Collection[str], level: float = 0.9) -> None:
        """Check that the rows can speak for these cases, and simulate all that is `wanted` of the rows in one pass."""
        self.calibration.check_groups(cases)
        self.calibration.check_near(cases)
        self.calibration.check_shared(self.config, cases, sorted(wanted), level, self.decisions.digest)
        self.summaries(wanted, level)

    def summarise(self, decisions: Decisions, cases: Cases, wanted: Collection[str], level: float = 0.9) -> Columns:
        """What the `Simulator` says of one block of new cases; where the rows were not simulated, constants."""
        if self.informed:
            return self.simulator(decisions, cases, wanted, level)
        return without_draws(self.config, self.calibration.rows, decisions, cases)

    def describe(self, decisions: Decisions, cases: Cases) -> Columns:
        """The "score" of one block of new cases, with the mean cost "objective" that breaks its ties."""
        if self.informed:
            return self.simulator(decisions, cases, ["failure", "objective"])
        columns = self.summarise(decisions, cases, ["failure"])
        if not self.config.sampler.serves(cases):
            return columns | {"objective": self.mean_costs(decisions, cases)}
        drawn = self.simulator(decisions, cases, ["failure", "objective"])
        return columns | {"model risk": drawn["score"], "objective": drawn["objective"]}

    def calibrate(self, summaries: Columns, cases: Cases, wanted: Collection[str], level: float = 0.9) -> Columns:
        """The bounds that `predict` gives, from the summaries of some cases."""
        parts = []
        for code, members in groups_of(cases):
            own = {name: values[members] for name, values in summaries.items()}
            bounds = {f"{amount} bound": self._bound(own, amount, level, code) for amount in _LEAST if amount in wanted}
            if "failure" in wanted:
                bounds["calibrated"] = self._risk(own, code)
            parts.append((members, bounds))
        return parts[0][1] if len(parts) == 1 else self.config.joined(parts, cases)

    def mean_costs(self, decisions: Decisions, cases: Cases) -> Tensor:
        """`[b, W]`: with nothing to draw from, each decision's mean cost in the scenarios of the rows."""
        if cases.known is not None:
            return past_costs(self.config, self.calibration.rows, decisions, cases).mean(0)
        mean = Validation(self.config, self.calibration, decisions.shared()).loss("cost").mean(0)
        return decisions.by_case(mean).expand(len(cases), -1)

    def check_estimates(self, columns: Columns, cases: Cases, level: float) -> None:
        """Warn of each estimate among `columns` that the rows contradict. A sound one has a chance of `level`."""
        methods = [method for method in METHODS if method in columns]
        sampler = self.config.sampler
        if self.informed:
            draws = sampler.independent_draws(self.calibration.rows.cases)
            for method, mean in self._mean_estimates(methods).items():
                check_contradiction(method, mean, *self.count(), level, draws)
            return
        for code, members in groups_of(cases):
            for method in methods if code != -1 else ():
                check_contradiction(method, columns[method][members][0], *self.count(code=code), level, sampler.count)

    def check_like_logged(self, decisions: Decisions, scores: Tensor) -> None:
        """Warn if new decisions are unlike these, the logged ones."""
        if self.informed:
            check_like_logged(self.summaries(["failure"])["score"][:, 0], scores[:, 0])
            return
        # With no model, a decision's score is its failure rate over all the calibration rows.
        rates = [
            Validation(self.config, self.calibration, own.shared()).loss("failure").double().mean(0)[own.assignment]
            for own in (self.decisions, decisions)
        ]
        check_like_logged(*rates, each=True)

    def _evaluate(self, name: str, *, only: bool) -> Columns:
        """The loss of this name, and unless it is the `only` one wanted, those that come with it."""
        rows = self.calibration.rows
        warnings = {str(warning): warning for warning in self._memo.get("warnings", ())}
        parts = []
        blocks = slices(len(rows), self.decisions.width, self.config.device)
        for block in blocks:
            some = rows if len(blocks) == 1 else rows[block]
            best = None
            if name not in ("cost", "infeasible"):
                best = self.calibration.hindsight(self.config.program, block)
            columns, found = outcomes(self.config, self.decisions[block], some, best)
            warnings |= {str(warning): warning for warning in found}
            parts.append((block, {name: columns[name]} if only else columns))
        self._memo["warnings"] = tuple(warnings.values())
        return self.config.joined(parts, rows.cases)

    def _issue_warnings(self) -> None:
        for warning in self._memo.get("warnings", ()):
            issue(warning)

    def _risk(self, summaries: Columns, code: int | None) -> Tensor:
        risk = self.remembered(("Venn-Abers", code), lambda: self.venn_abers(code))(summaries["score"])
        return risk.masked_fill(summaries["infeasible"], 1.0) if "infeasible" in summaries else risk

    def _bound(self, summaries: Columns, amount: Amount, level: float, code: int | None) -> Tensor:
        def fit() -> tuple[Tensor, int]:
            calibrator = self.conformal_quantile(amount, level, code)
            return calibrator.correction(level).clone(), calibrator.excesses.shape[1]

        correction, rows = self.remembered(("correction", amount, level, code), fit)
        if rows:
            check_rows_for_bound(rows, level)
        quantile = summaries[f"{amount} quantile"]
        bound = quantile + correction
        if self.informed:
            bound = ConformalQuantile.bound(quantile, summaries[f"{amount} scale"], correction, _LEAST[amount])
        return bound.masked_fill(summaries["infeasible"], math.inf) if "infeasible" in summaries else bound

    def _mean_estimates(self, methods: list[str]) -> Columns:
        """Each estimate's mean over the rows, unless a cheaper look shows that none can be contradicted."""
        failures, rows = self.count()
        mean_score = self.summaries(["failure"])["score"].mean(0)
        # p and e are never below mc, so they cost margins only where the score is well short of the failure rate.
        if not methods or not (mean_score < (failures - failures.sqrt()) / rows).any():
            return {}
        if methods == ["mc"] and self.simulator.exact:
            return {"mc": mean_score}

        def means() -> Columns:
            alone = replace(self.config, shard=False)
            cases = self.calibration.rows.cases
            with silenced():
                columns = Estimator(alone, self.calibration, cases, methods)(self.decisions, cases).columns
            return {method: columns[method].mean(0) for method in methods}

        return self.remembered(("means", *methods), means)


def outcomes(
    config: Config, decisions: Decisions, rows: Rows, best: Solution | None, *, relaxed: bool = False
) -> tuple[Columns, tuple[CredoWarning, ...]]:
    """The losses that `Validation.loss` names, and the warnings to issue. Regrets need the optima, `best`."""
    if best is not None:
        found = losses(config.program, decisions, observed(rows), config.tolerance, best=best, relaxed=relaxed)
        optimum = found.optimum[..., None]
        columns = {"cost": found.cost, "regret": found.regret, "failure": found.failed, "optimum": optimum}
        warnings = found.warnings
    else:
        own = config.program.evaluate(decisions, observed(rows))
        columns = {"cost": own.value}
        warnings = (*own.warnings, *failed_solves(own))
    columns = {name: values[0] for name, values in columns.items()}
    columns["infeasible"] = columns["cost"] == math.inf
    if rows.censored is not None:
        unknown = _CENSORED | {"infeasible": not config.problem.always_feasible}
        for name in unknown.keys() & columns.keys():
            columns[name] = columns[name].masked_fill(rows.censored.any(1, keepdim=True), unknown[name])
    return columns, warnings


def without_draws(config: Config, past: Rows, decisions: Decisions, cases: Cases) -> Columns:
    """Summaries that tell no cases apart. The risk is then `(failures + 1) / (n + 1)`, and a bound a past loss.

    Only known inputs can still show that a decision is infeasible, whichever of a few past scenarios comes.
    """
    zeros, ones = decisions.points.new_tensor([0.0, 1.0])[:, None, None].expand(-1, len(cases), decisions.width)
    columns = {
        "score": ones,
        "regret quantile": zeros,
        "regret scale": ones,
        "cost quantile": zeros,
        "cost scale": ones,
    }
    if cases.known is not None and config.problem.constraints_vary:
        columns["infeasible"] = past_costs(config, past.thinned(OWN_SOLVES), decisions, cases).isinf().all(0)
    return columns


def past_costs(config: Config, past: Rows, decisions: Decisions, cases: Cases) -> Tensor:
    """`[k, b, W]`: the costs in the scenarios of some past rows, with the cases' own known inputs."""
    past = past.thinned(config.sampler.count)
    scenarios = Scenarios.of(past.y[:, None].expand(-1, len(cases), -1), cases.known, rounding=past.rounding)
    return config.program.evaluate(decisions, scenarios).value


def confidence_shares(count: int, losers: int) -> int:
    """Among how many the confidence is shared: all that are certified, and all that might have been in their place."""
    if losers:
        warn(
            "This was selected with the calibration rows, so its certificate shares the confidence among all "
            f"{count + losers} candidates.",
            ReusedRowsWarning,
        )
    return count + losers
