"""Cases that arrive in order: a reading for each, and the updates when its outcome comes in or is corrected."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..conformal.calibrators import ConformalQuantile, VennAbers
from ..conformal.online import Alarm, MovingLevel, Surcharge
from ..core.diagnostics import CorrectionWarning, CredoWarning, ReusedRowsWarning, issue, warn
from ..core.progress import track
from ..data.cases import Cases, Rows
from ..data.conversion import ArrayLike, as_rows
from ..data.labels import ByLabel, check_oldest_first, label_key, labels_of, names_cases, row_names, some_labels
from ..programs.base import Decisions
from .calibration import Calibration, check_fresh
from .config import Columns, Config, points_of
from .ledger import Entry, Ledger, case_entries, note_outcomes
from .rules import FixedRule, Policy, Rule, UserRule, decide, validate
from .scenarios import observed
from .simulation import Simulator
from .validation import Validation, outcomes, without_draws

Carry = Callable[[Tensor, Tensor, Tensor], Any]

_LEVEL_RATE_SHARE = 0.5
"""The level moves more slowly than the surcharge, since a level of 1 gives an infinite bound."""
_CONFIDENCE = 0.95
_INPUTS = ("known", "checksum", "decision", "rounding", "score", "quantile", "scale", "infeasible")
_OUTCOME = ("y", "y_rounding", "censored", "objective", "regret", "failed")

_CORRECTED = (
    "which came again with other values, and worked out the later readings anew. The earlier ones stay on record. If "
    "these are different cases, give each a label of its own."
)
_NOT_AMENDED = (
    "The outcomes of {} are not those that the monitor started from, which it keeps. To correct them, start a new "
    "monitor."
)
_NOT_ADVISED = "No advice was given for {}. They count as if the rule had been followed."
_NOT_COUNTED = (
    "No advice was given for {}, and their outcomes are not counted, since what was known before deciding is missing. "
    "To count them, give that beside the outcomes."
)
_OVERDUE = (
    "Later cases are settled, but there is no outcome yet for {}. If bad outcomes go missing more often than good "
    "ones, the risks are too low. Give them when they come, or drop those that never will."
)


@dataclass(eq=False)
class Stream:
    """One way of deciding, followed through time. A call that raises changes nothing.

    All that it has learnt follows from `calibrators`, `origin` and the ledger, and can be worked out again from them.
    """

    config: Config
    calibration: Calibration
    policy: Policy
    simulator: Simulator | None
    """None if no draws tell the cases apart."""
    calibrators: dict[Hashable, tuple[VennAbers, ConformalQuantile]]
    """Of the risk and of the regret at the start, for each group; under None if there are no groups."""
    origin: tuple[Surcharge, MovingLevel, Alarm]
    ledger: Ledger
    name: str | None = None
    """What the user calls the fixed decision."""
    carried: bool = False
    """Whether decisions have set the known inputs of later cases."""

    def __post_init__(self) -> None:
        self._replay(revise=False)

    @classmethod
    def start(cls, validation: Validation, policy: Policy, certificate: float, level: float, rate: float) -> "Stream":
        """From the `validation` of the policy in the calibration rows."""
        calibration = validation.calibration
        validation.summaries(["failure", "regret"], level)
        groups: dict[int | None, Hashable] = dict(enumerate(calibration.labels))
        ledger = Ledger()
        for rows in (calibration.training, calibration.rows):
            if rows is not None and names_cases(rows.cases.labels):
                entries = case_entries(rows.cases, rows.cases.labels.tolist())
                note_outcomes(entries, rows)
                for entry in entries:
                    ledger.close(entry)
        return cls(
            config=validation.config,
            calibration=calibration,
            policy=policy,
            simulator=validation.simulator if validation.informed else None,
            calibrators={
                group: (validation.venn_abers(code), validation.conformal_quantile("regret", level, code))
                for code, group in (groups or {None: None}).items()
            },
            origin=(Surcharge(rate), MovingLevel(level, _LEVEL_RATE_SHARE * rate), Alarm(certificate)),
            ledger=ledger,
        )

    @classmethod
    def follow(cls, config: Config, calibration: Calibration, z: Any, level: float, rate: float) -> "Stream":
        """For one decision, or a policy."""
        if z is None:
            raise ValueError("z must be a decision, a policy or an Advice.")
        validation = validate(config, calibration, z if callable(z) else config.read_shared(z)[0])
        decisions = validation.decisions
        if decisions.width > 1:
            raise ValueError(f"z holds {decisions.width} decisions, but a monitor follows one. Pass one, or a policy.")
        policy = z if callable(z) else FixedRule(config, decisions.points[0], decisions.rounding)
        stream = cls.start(validation, policy, float(validation.certify(_CONFIDENCE)), level, rate)
        if not callable(z) and (names := row_names(z)):
            stream.name = names[0] or None
        return stream

    def predict(self, cases: Cases, labels: Sequence[Hashable], *, named: bool) -> list[Entry]:
        """Each case's entry, with its reading. New ones wait. If the labels are `named`, others may come again."""
        ledger = self.ledger
        rows = case_entries(cases, labels)
        self._decide(rows, cases, one_by_one=False)
        matches = ledger.match_cases(rows) if named else {}
        self._correct_inputs({row: old for row, old in matches.items() if not old.same_inputs(row)})
        done_with = [row for row, old in matches.items() if old.closed]
        for row in rows:
            if row not in matches:
                ledger.add(row)
                self._issue(row)
        for row in done_with:
            del matches[row]
            self._issue(row)
        _warn_of(done_with, "The monitor started from {}, or dropped them. They do not wait.", ReusedRowsWarning)
        return [matches.get(row, row) for row in rows]

    def observe(
        self, seen: Rows, labels: Sequence[Hashable], inputs: Callable[[], Cases | None], *, named: bool, strict: bool
    ) -> None:
        """Settle or correct the cases of these outcomes. Those that were never decided are looked up in `inputs()`."""
        ledger = self.ledger
        rows = [Entry(label) for label in labels]
        note_outcomes(rows, seen)
        matches = ledger.match_outcomes(rows, named=named, strict=strict)
        early = ledger.before_start([row for row, old in matches.items() if old is None])
        unknown = [row for row, old in matches.items() if old is None and row not in early]
        absorbed = self._decide_late(unknown, inputs(), labels) if unknown else {}
        missed = [row for row in unknown if row not in absorbed]
        if missed and strict:
            raise ValueError(
                f"y has outcomes for {_labels(missed)}, which were never decided. The oldest waiting cases are "
                f"{_labels(ledger.waiting.values())}. If days were missed, give their cases too, as to predict, or "
                "pass strict=False. If only the labels are wrong, pass y.to_numpy()."
            )
        differing = {row: old for row, old in matches.items() if old is not None and not old.same_outcome(row)}
        changed = {row: old for row, old in differing.items() if not old.closed}
        for row, old in changed.items():
            _copy(old, row, _INPUTS)
        self._score([*changed, *absorbed])

        corrected = [old for old in changed.values() if old.case not in ledger.waiting]
        ledger.superseded += [replace(old, corrected="outcome") for old in corrected]
        for row, old in changed.items():
            _copy(row, old, _OUTCOME)
            if old.label is None and named:
                old.label = row.label
                ledger.by_label.add(old.label, old)
        self._amend(corrected, "outcome")
        due = sorted((old for old in changed.values() if old.case in ledger.waiting), key=lambda entry: entry.case)
        if absorbed:
            pending = {*due, *absorbed}
            due = [entry for row in rows if (entry := changed.get(row, row)) in pending]
        for entry in due:
            if entry in absorbed:
                ledger.add(entry)
                self._issue(entry)
            self._settle(entry)
        for row in early:
            ledger.close(row)
        missed = [row for row in missed if label_key(row.label) not in ledger.missed]
        ledger.missed |= {label_key(row.label): row.label for row in missed}

        latest = max((entry.case for entry in due), default=-1)
        _warn_of([entry for entry in ledger.waiting.values() if entry.case < latest], _OVERDUE)
        _warn_of([entry for entry in absorbed if not entry.advised], _NOT_ADVISED)
        _warn_of(missed, _NOT_COUNTED)
        _warn_of(early, "Left out, as the monitor started from later rows: {}.")
        _warn_of([row for row in differing if row not in changed], _NOT_AMENDED, CorrectionWarning)

    def backtest(self, rows: Rows, delay: int, carry: Carry | None) -> None:
        """As `predict` and `observe` one row at a time, each outcome `delay` cases late, but in batches."""
        cases = rows.cases
        decisions = None
        if carry is not None:
            cases, decisions = self._carry(rows, carry)
            self.carried = True
        entries = case_entries(cases, labels_of(cases.labels, len(rows)))
        self._decide(entries, cases, decisions)
        note_outcomes(entries, rows)
        self._score(entries)
        delay = min(delay, len(entries))
        for row in track(range(len(entries) + delay), "Backtest"):
            if row < len(entries):
                self.ledger.add(entries[row])
                self._issue(entries[row])
            if row >= delay:
                self._settle(entries[row - delay])

    def read_state(self, known: ArrayLike, name: str) -> Tensor:
        """`[r]`: the known inputs of one case."""
        width = self.config.problem.known_dim
        if not width or known is None:
            raise ValueError(f"{name} must be one case's known inputs, of which this problem has {width}.")
        lone = isinstance(known, Real) or getattr(known, "ndim", None) == 0
        columns = self.config.schema.columns.get("known")
        rows = as_rows([float(known)] if lone else known, name, width=width, columns=columns, device=self.config.device)
        if len(rows) != 1:
            raise ValueError(f"{name} must be one case's known inputs, of shape [{width}], but has {len(rows)} rows.")
        return rows[0].detach().double()

    def _carry(self, rows: Rows, carry: Carry) -> tuple[Cases, Decisions]:
        """The cases, each with the known inputs that the one before left to it, and their decisions."""
        assert rows.cases.known is not None
        config = self.config
        dtype = rows.y.dtype
        known = rows.cases.known.clone()
        decisions = []
        for row in track(range(len(rows)), "Deciding"):
            case = replace(rows.cases[row : row + 1], known=known[row : row + 1].clone())
            decisions.append(decide(config, self.policy, case))
            if row + 1 < len(rows):
                vectors = known[row], points_of(decisions[-1])[0], rows.y[row]
                with torch.no_grad():
                    following = carry(*(vector.to(dtype, copy=True) for vector in vectors))
                known[row + 1] = self.read_state(following, f"The result of carry for row {row}")
        return replace(rows.cases, known=known), _joined(decisions)

    def _decide(
        self, entries: list[Entry], cases: Cases, decisions: Decisions | None = None, *, one_by_one: bool = True
    ) -> None:
        """Fill in each decision and what the draws say of it: with `one_by_one`, just as if each case came alone."""
        config = self.config
        self.calibration.check_groups(cases)
        # The library's rules are functions of one case. The user's might look at later ones, if it were shown them.
        own_code = not isinstance(self.policy, Rule) or isinstance(self.policy, UserRule)
        if decisions is None and one_by_one and own_code:
            places = track(range(len(cases)), "Deciding")
            decisions = _joined([decide(config, self.policy, cases[row : row + 1]) for row in places])
        decisions = decisions or decide(config, self.policy, cases)
        simulator = self.simulator
        if simulator is not None and one_by_one:
            sampler = replace(simulator.config.sampler, case_by_case=True)
            simulator = replace(simulator, config=replace(simulator.config, sampler=sampler))

        def summarise(own: Decisions, some: Cases) -> Columns:
            if simulator is None:
                return without_draws(config, self.calibration.rows, own, some)
            return simulator(own, some, ["failure", "regret"], self.level.target)

        found = {name: values[:, 0] for name, values in config.over_cases(summarise, decisions, cases).items()}
        _fill(
            entries,
            decision=points_of(decisions),
            rounding=torch.full_like(found["score"], decisions.rounding),
            score=found["score"],
            quantile=found["regret quantile"],
            scale=found["regret scale"],
            infeasible=found.get("infeasible", found["score"] < 0),
        )

    def _decide_late(self, rows: list[Entry], cases: Cases | None, labels: Sequence[Hashable]) -> dict[Entry, None]:
        """Decide those of the outcomes' `rows` that have a case. Unlabelled `cases` have the outcomes' `labels`."""
        past = self.calibration.rows.cases
        alike = not past.differ and past.groups is None
        if alike:
            cases = Cases(len(labels))
        if cases is None:
            return {}
        if names_cases(cases.labels):
            labels = cases.labels.tolist()
        elif len(cases) != len(labels):
            raise ValueError(f"y has {len(labels)} rows but there are {len(cases)} cases. Give one for each.")
        places = ByLabel(zip(labels, range(len(labels)), strict=True))
        found = {row: places[row.label][0] for row in rows if places[row.label]}
        if not found:
            return {}
        import pandas as pd

        check_oldest_first(pd.Index([row.label for row in found]))
        cases = cases[torch.tensor(list(found.values()), device=self.config.device)]
        y = self.calibration.rows.y.new_tensor([row.y for row in found])
        if not names_cases(past.labels):
            check_fresh(Rows(y, 0.0, cases), self.calibration.rows, "rows that were never predicted", "calibration")
        decided = case_entries(cases, [None] * len(cases))
        self._decide(decided, cases)
        for row, entry in zip(found, decided, strict=True):
            _copy(entry, row, ("group", *_INPUTS))
            # Where all cases are alike the advice stands from day to day, and no one needs to ask for it.
            row.advised = alike
        return dict.fromkeys(found)

    def _score(self, entries: list[Entry]) -> None:
        """Fill in how each decision fared in its outcome."""
        if not entries:
            return
        config = self.config

        def column(name: str) -> Tensor:
            return torch.tensor([getattr(entry, name) for entry in entries], dtype=torch.float64, device=config.device)

        sign = -1 if config.problem.maximize else 1
        censored = column("censored").bool()
        y = column("y")
        # A censored row's losses do not depend on its values, so any that can be solved will do.
        y[censored] = self.calibration.rows.y[0].double()
        known = column("known") if config.problem.known_dim else None
        rows = Rows(y, float(column("y_rounding").max()), Cases(len(y), known=known), censored[:, None])
        own = torch.arange(len(y), device=config.device)
        decisions = Decisions(column("decision"), float(column("rounding").max()), assignment=own)
        losses, warnings = outcomes(config, decisions, rows, config.program.solve(observed(rows), points=False))
        for warning in warnings:
            issue(warning)
        _fill(
            entries,
            objective=sign * losses["cost"][:, 0],
            regret=losses["regret"][:, 0],
            failed=losses["failure"][:, 0],
        )

    def _revise(self, entry: Entry) -> None:
        """The reading from all that has been learnt by now."""
        risk, regret = self._running[entry.group]
        entry.revised_risk = 1.0
        entry.revised_regret_bound = math.inf
        if not entry.infeasible:
            entry.revised_risk = self.surcharge.reading(risk.at(entry.score))
            simulated = self.simulator is not None
            entry.revised_regret_bound = regret.at(entry.quantile, entry.scale, self.level.value, rounded=simulated)

    def _issue(self, entry: Entry) -> None:
        self._revise(entry)
        entry.after = len(self.ledger.settled)
        entry.risk = entry.revised_risk
        entry.regret_bound = entry.revised_regret_bound

    def _settle(self, entry: Entry) -> None:
        self.ledger.settled.append(self.ledger.waiting.pop(entry.case))
        self._learn(entry)

    def _learn(self, entry: Entry) -> None:
        risk, regret = self._running[entry.group]
        risk.append(entry.score, entry.failed)
        regret.append(entry.regret, entry.quantile, entry.scale)
        self.surcharge.update(entry.revised_risk, entry.failed)
        self.level.update(entry.regret > entry.revised_regret_bound)
        self.alarm.update(entry.failed)
        entry.alarm = self.alarm.sounded

    def _replay(self, *, revise: bool) -> None:
        """Learn from the settled cases afresh. To `revise` is to work out each reading again, at its own moment."""
        self.surcharge, self.level, self.alarm = deepcopy(self.origin)
        self._running: dict[Hashable, tuple[VennAbers, ConformalQuantile]] = defaultdict(_without_rows)
        for group, (risk, regret) in self.calibrators.items():
            counts = (table.to("cpu", copy=True) for table in (risk.levels, risk.rows, risk.failures))
            self._running[group] = VennAbers(*counts), ConformalQuantile(regret.excesses.cpu())
        due = defaultdict(list)
        for entry in self.ledger if revise else ():
            if not entry.closed:
                due[entry.after].append(entry)
        for place, settled in enumerate([*self.ledger.settled, None]):
            for entry in due.get(place, ()):
                self._revise(entry)
            if settled is not None and not settled.closed:
                self._learn(settled)

    def _correct_inputs(self, changed: dict[Entry, Entry]) -> None:
        """Each row, which has been decided, replaces what its entry knew before."""
        ledger = self.ledger
        too_late = [row for row, old in changed.items() if old.case not in ledger.waiting]
        for row in too_late:
            _copy(changed[row], row, _OUTCOME)
        self._score(too_late)
        for row, old in changed.items():
            ledger.superseded.append(replace(old, corrected="inputs"))
            _copy(row, old, _INPUTS + _OUTCOME)
            if old.case in ledger.waiting:
                self._issue(old)
            else:
                # The decision that is now on record was never advised, and the replay gives it a reading.
                old.advised = False
                old.after = max(old.after, sum(entry.closed for entry in ledger.settled))
                old.risk = math.nan
        self._amend(list(changed.values()), "inputs")

    def _amend(self, corrected: list[Entry], what: str) -> None:
        """After corrections, a settled case keeps the reading that it was given, and a waiting one gets a new one."""
        if not corrected:
            return
        ledger = self.ledger
        self._replay(revise=True)
        for entry in corrected:
            if math.isnan(entry.risk):
                entry.risk, entry.regret_bound = entry.revised_risk, entry.revised_regret_bound
        for entry in ledger.waiting.values():
            if (entry.risk, entry.regret_bound) != (entry.revised_risk, entry.revised_regret_bound):
                ledger.superseded.append(replace(entry, corrected="reading"))
                entry.risk, entry.regret_bound = entry.revised_risk, entry.revised_regret_bound
        _warn_of(corrected, f"Corrected the {what} of {{}}, {_CORRECTED}", CorrectionWarning)


def _warn_of(entries: Collection[Entry], message: str, kind: type[CredoWarning] = CredoWarning) -> None:
    if entries:
        warn(message.format(_labels(entries)), kind)


def _labels(entries: Iterable[Entry]) -> str:
    return some_labels([entry.label for entry in entries])


def _without_rows() -> tuple[VennAbers, ConformalQuantile]:
    none = torch.empty(0, 1, dtype=torch.float64, device="cpu")
    return VennAbers.fit(none, none), ConformalQuantile.fit(none)


def _joined(decisions: list[Decisions]) -> Decisions:
    points = torch.cat([points_of(one) for one in decisions])
    own = torch.arange(len(points), device=points.device)
    return Decisions(points, max(one.rounding for one in decisions), assignment=own)


def _fill(entries: list[Entry], **columns: Tensor) -> None:
    for name, values in columns.items():
        for entry, value in zip(entries, values.tolist(), strict=True):
            setattr(entry, name, value)


def _copy(source: Entry, target: Entry, names: Sequence[str]) -> None:
    for name in names:
        setattr(target, name, getattr(source, name))
