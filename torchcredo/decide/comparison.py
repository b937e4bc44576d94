"""Rules side by side in the same calibration rows, certified together."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conformal.certificate import sign_test
from ..conformal.savings import mean_intervals
from ..data.conversion import to_numpy
from ..programs.losses import expected_cost
from .calibration import Calibration
from .config import Aim, Config
from .rules import validate
from .validation import Amount, Event, Validation

if TYPE_CHECKING:
    import pandas as pd

HINDSIGHT = "hindsight"
_SAME_REGRET = 1e-9


class Contest(NamedTuple):
    """In how many rows one rule did better than another and in how many worse, with the sign test of that lead."""

    better: int
    worse: int
    p_value: float

    @classmethod
    def of(cls, own: Tensor, other: Tensor) -> "Contest":
        """From the two rules' losses, `[n]`."""
        differ = ~torch.isclose(own.double(), other.double(), rtol=_SAME_REGRET, atol=0.0)
        better = int((differ & (own < other)).sum())
        worse = int(differ.sum()) - better
        return cls(better, worse, sign_test(better, worse))


@dataclass(frozen=True)
class Comparison:
    """Named decisions and policies in the rows of the group `code`, or in all."""

    validations: Mapping[Hashable, Validation]
    confidence: float
    shares: int
    """Among how many ways of deciding the confidence is shared."""
    code: int | None = None

    def loss(self, name: Hashable, loss: Event | Amount) -> Tensor:
        """`[n]`."""
        return self.validations[name].loss(loss, self.code)[:, 0]

    def certificate(self, name: Hashable) -> float:
        return float(self.validations[name].certificate((1 - self.confidence) / self.shares, code=self.code))

    def contest(self, name: Hashable, baseline: Hashable, by: Aim) -> Contest:
        """By risk, a row is won by the only rule that does not fail in it; otherwise by the rule that loses less."""
        contest = Contest.of(*(self.loss(rule, "failure" if by == "risk" else "regret") for rule in (name, baseline)))
        # The baseline may have won in every censored row, so the test must hold even then.
        censored = int(self.validations[name].record(self.code).get("observed_censored", 0))
        return contest._replace(p_value=sign_test(contest.better, contest.worse + censored))

    def cheapest(
        self, names: Iterable[Hashable], cvar: float | None = None, *, feasibility_first: bool = True
    ) -> Hashable:
        """The rule that `cheapest_column` picks."""
        names = list(names)
        return names[cheapest_column(self._seen_costs(names), cvar, feasibility_first=feasibility_first)]

    def costs_less(self, name: Hashable, baseline: Hashable, level: float, cvar: float | None = None) -> bool:
        """Whether the rule is shown to be infeasible less often; or, being so no more often, to cost less.

        No exact test of a mean exists, so this is Student's paired test, which errs with about the chance `level`.
        """
        from scipy.special import stdtr

        costs = self._seen_costs([name, baseline])
        own, other = costs.isinf().T
        feasible = Contest.of(own, other)
        if feasible.p_value <= level:
            return True
        costs = costs[~(own | other)]
        if feasible.worse > feasible.better or len(costs) < 2:
            return False
        if cvar:
            # The tail's mean is the plain mean of this, by the formula of Rockafellar and Uryasev.
            threshold = costs.quantile(cvar, 0)
            costs = threshold + (costs - threshold).clamp_min(0) / (1 - cvar)
        savings = costs[:, 1] - costs[:, 0]
        error = savings.std() / math.sqrt(len(savings)) + _SAME_REGRET * costs.abs().mean()
        return bool(stdtr(len(savings) - 1, -float(savings.mean() / error)) <= level)

    def savings(self, name: Hashable, baselines: Mapping[Hashable, Hashable], seed: int) -> "pd.DataFrame":
        """By how much the rule did better on average than each baseline, and than hindsight, with approximate limits.

        `baselines` maps the names to show to those of their rules.
        """
        import pandas as pd

        own = self.loss(name, "cost")
        costs = (self.loss(rule, "cost") for rule in baselines.values())
        differences = [torch.zeros_like(own) if torch.equal(cost, own) else cost - own for cost in costs]
        savings = to_numpy(torch.stack([*differences, -self.loss(name, "regret")], 1))
        lower, upper = mean_intervals(savings, (1 - self.confidence) / self.shares, seed)
        with np.errstate(invalid="ignore"):
            table = {"mean": savings.mean(0) + 0.0, "lower": lower, "upper": upper}
        return pd.DataFrame(table, pd.Index([*baselines, HINDSIGHT], name="baseline", tupleize_cols=False))

    def objectives(self) -> "pd.DataFrame":
        """In the problem's own sense, with a row for each calibration row and a column for each rule."""
        import pandas as pd

        costs = to_numpy(torch.stack([self.loss(name, "cost") for name in self.validations], 1))
        maximize = next(iter(self.validations.values())).config.problem.maximize
        return pd.DataFrame(
            -costs if maximize else costs, columns=pd.Index(list(self.validations), tupleize_cols=False)
        )

    def to_frame(self, baseline: Hashable = None, by: Aim = "risk", tests: int | None = None) -> "pd.DataFrame":
        """The confidence of the paired tests is shared among `tests`; by default, all that might have been here."""
        import pandas as pd

        stands_for = {name: 1 + validation.passed_over for name, validation in self.validations.items()}
        others = sum(count for name, count in stands_for.items() if name != baseline)
        tests = tests or max(1, others * stands_for.get(baseline, 1))
        rows = []
        for name, validation in self.validations.items():
            problem = validation.config.problem
            regrets = self.loss(name, "regret")
            row: dict[str, Any] = {
                "certificate": self.certificate(name),
                **{column: int(counts) for column, counts in validation.record(self.code).items()},
                "mean_regret": float(regrets.mean()),
                "mean_objective": float(self.loss(name, "cost").mean()) * (-1 if problem.maximize else 1),
            }
            if baseline is not None:
                contest = self.contest(name, baseline, by)
                row |= {"rows_better": contest.better, "rows_worse": contest.worse, "p_value": contest.p_value}
                row["beats_baseline"] = contest.p_value <= (1 - self.confidence) / tests
            rows.append(row)
        return pd.DataFrame(rows, index=pd.Index(list(self.validations), name="name", tupleize_cols=False))

    def _seen_costs(self, names: Iterable[Hashable]) -> Tensor:
        return torch.cat([self.validations[name].seen_costs() for name in names], 1)


def cheapest_column(costs: Tensor, cvar: float | None = None, *, feasibility_first: bool = True) -> int:
    """The column of `costs`, `[n, W]`, with the least expected cost in the rows where all that compete are finite.

    With `feasibility_first`, only those compete that are infinite least often. A tie goes to the first.
    """
    infinite = costs == math.inf
    counts = infinite.sum(0)
    competing = (counts <= (counts.min() if feasibility_first else len(costs))).nonzero()[:, 0]
    common = costs[~infinite[:, competing].any(1)][:, competing]
    if not len(common):
        return int(counts.argmin())
    means = expected_cost(common[:, None], cvar=cvar)[0]
    return int(competing[torch.isclose(means, means.min(), rtol=1e-12, atol=0.0).byte().argmax()])


def validate_rules(config: Config, calibration: Calibration, rules: Mapping[Any, Any]) -> dict[Hashable, Validation]:
    """Each rule is one decision, or a policy."""
    validations = {}
    for name, rule in rules.items():
        z = rule if callable(rule) else config.read_shared(rule, f"The rule {name!r}")[0]
        if not callable(z) and len(z) > 1:
            raise ValueError(f"The rule {name!r} holds {len(z)} decisions. Name each, or pass a policy.")
        validations[name] = validate(config, calibration, z)
    return validations


def check_rules(rules: Any, name: str, baseline: Hashable = None) -> None:
    if not isinstance(rules, Mapping) or not rules:
        raise ValueError(f"{name} must map names to decisions or policies, such as {{'today': [1, 0]}}.")
    if baseline is not None and not (isinstance(baseline, Hashable) and baseline in rules):
        raise ValueError(f"baseline must be the name of one of the rules, {list(rules)[:8]}, not {baseline!r:.80}.")
