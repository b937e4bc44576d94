"""Certificates for decisions and policies, alone or side by side."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..conformal.certificate import upper_limit
from ..conformal.checks import check_confidence, check_enough_rows
from ..conformal.paired import sign_test
from ..core.diagnostics import ReusedRowsWarning, warn
from ..data.conversion import to_numpy
from ..data.schema import read_groups
from .calibration import Calibration
from .policy import decide_in_rows, passed_over
from .record import Record, record_of
from .setting import Aim, Setting

if TYPE_CHECKING:
    import pandas as pd

_SAME_REGRET = 1e-9


class Entry(NamedTuple):
    """Decisions or a policy, as the calibration rows see them."""

    record: Record
    passed_over: int
    """How many other ways of deciding lost to these in a choice that was made with the same rows."""
    single: bool = True
    """Whether the user passed one way of deciding, and not a table of decisions."""


class Contest(NamedTuple):
    """A paired test of one rule against another."""

    better: int
    worse: int
    p_value: float


@dataclass(frozen=True)
class Comparison:
    """Rules side by side in the same rows, certified together."""

    records: dict[Hashable, Record]
    certificates: dict[Hashable, float]
    confidence: float
    stands_for: dict[Hashable, int]
    """How many ways of deciding might have been in each rule's place: 1, unless it was picked with these rows."""
    code: int | None = None

    def failures(self, name: Hashable) -> int:
        return int(self.records[name].failures(self.code)[0])

    def mean_regret(self, name: Hashable) -> float:
        return float(self._regrets(name).mean())

    def contest(self, name: Hashable, baseline: Hashable, by: Aim) -> Contest:
        """By risk, a row is won by the only rule that stands in it; by regret, by the rule that loses less."""
        own = self._losses(name, by)
        other = self._losses(baseline, by)
        differ = ~torch.isclose(own, other, rtol=_SAME_REGRET, atol=0.0)
        better = int((differ & (own < other)).sum())
        worse = int(differ.sum()) - better
        return Contest(better, worse, sign_test(better, worse))

    def to_frame(self, baseline: Hashable = None, by: Aim = "risk", tests: int | None = None) -> "pd.DataFrame":
        """The confidence of the paired tests is shared among `tests`; by default, all that might have been here."""
        import pandas as pd

        others = sum(count for name, count in self.stands_for.items() if name != baseline)
        tests = tests or max(1, others * self.stands_for.get(baseline, 1))
        rows = []
        for name, record in self.records.items():
            row: dict[str, Any] = {
                "certificate": self.certificates[name],
                "observed_failures": self.failures(name),
                "calibration_rows": record.failures(self.code)[1],
                "mean_regret": self.mean_regret(name),
            }
            if record.setting.problem.constraints_vary:
                row["observed_infeasible"] = int(record.infeasible(self.code))
            if baseline is not None:
                contest = self.contest(name, baseline, by)
                row |= {"rows_better": contest.better, "rows_worse": contest.worse, "p_value": contest.p_value}
                row["beats_baseline"] = contest.p_value <= (1 - self.confidence) / tests
            rows.append(row)
        return pd.DataFrame(rows, index=pd.Index(list(self.records), name="name", tupleize_cols=False))

    def _regrets(self, name: Hashable) -> Tensor:
        record = self.records[name]
        return record.regrets().values[record.calibration.members(self.code), 0]

    def _losses(self, name: Hashable, by: Aim) -> Tensor:
        record = self.records[name]
        if by == "regret":
            return self._regrets(name)
        return record.failed()[record.calibration.members(self.code), 0].double()


def entry_of(setting: Setting, calibration: Calibration, z: Any, name: str = "z") -> Entry:
    """`z` holds decisions, or is a policy; None stands for the logged decisions."""
    if z is None and calibration.logged is None:
        raise ValueError("There is nothing to certify. Pass z, or give calibrate the logged decisions.")
    if z is None and calibration.logged is not None:
        return Entry(record_of(setting, calibration, calibration.logged), 0)
    if callable(z):
        plans = decide_in_rows(setting, z, calibration)
        return Entry(record_of(setting, calibration, plans), passed_over(z, calibration))
    plans = setting.read_shared(z, name)
    return Entry(record_of(setting, calibration, plans), calibration.passed_over(plans.points), plans.single)


def certify(entry: Entry, confidence: float, code: int | None = None) -> Tensor:
    """`[W]`: Clopper-Pearson limits that hold together, and for a decision that was picked with the same rows."""
    check_confidence(confidence)
    return _limits(entry.record, confidence, confidence_shares(entry.record.plans.width, entry.passed_over), code)


def entries_of(setting: Setting, calibration: Calibration, rules: Mapping[Any, Any]) -> dict[Hashable, Entry]:
    """Each rule is one decision, or a policy."""
    entries = {name: entry_of(setting, calibration, rule, f"The rule {name!r}") for name, rule in rules.items()}
    for name, entry in entries.items():
        if entry.record.plans.width > 1:
            raise ValueError(
                f"The rule {name!r} holds {entry.record.plans.width} decisions. Name each, or pass a policy."
            )
    return entries


def compare(entries: Mapping[Hashable, Entry], confidence: float, code: int | None = None) -> Comparison:
    check_confidence(confidence)
    shares = confidence_shares(len(entries), sum(entry.passed_over for entry in entries.values()))
    records = {name: entry.record for name, entry in entries.items()}
    certificates = {name: float(_limits(record, confidence, shares, code)) for name, record in records.items()}
    stands_for = {name: 1 + entry.passed_over for name, entry in entries.items()}
    return Comparison(records, certificates, confidence, stands_for, code)


def check_rules(rules: Any, name: str, baseline: Hashable = None) -> None:
    if not isinstance(rules, Mapping) or not rules:
        raise ValueError(f"{name} must map names to decisions or policies, such as {{'today': [1, 0]}}.")
    if baseline is not None and not (isinstance(baseline, Hashable) and baseline in rules):
        raise ValueError(f"baseline must be the name of one of the rules, {list(rules)[:8]}, not {baseline!r:.80}.")


def group_code(calibration: Calibration, group: Any) -> int | None:
    """The code of a group that the user names: -1 if it has no rows, None for all rows."""
    if group is None:
        return None
    if not calibration.labels:
        raise ValueError("group is given here but groups was missing in calibrate. Calibrate with them.")
    return calibration.codes(read_groups([group] if isinstance(group, tuple) else group, 1, "group"))[0]


def confidence_shares(count: int, losers: int) -> int:
    """Among how many the confidence is shared: all that are certified, and all that might have been in their place."""
    if losers:
        warn(
            "This was selected with the calibration rows, so its certificate shares the confidence among all "
            f"{count + losers} candidates.",
            ReusedRowsWarning,
        )
    return count + losers


def _limits(record: Record, confidence: float, shares: int, code: int | None) -> Tensor:
    if code == -1:
        return record.query.y.new_ones(record.plans.width)
    failures, rows = record.failures(code)
    level = (1 - confidence) / shares
    check_enough_rows(rows, level)
    return torch.from_numpy(upper_limit(to_numpy(failures), rows, level)).to(failures.device)
