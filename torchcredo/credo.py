"""The object that users call: settings, fitted state, and calls downward."""

import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .conformal.regret_bound import rounded_up
from .core.arguments import check_choice, check_count, check_jobs, check_probability, check_rate
from .core.diagnostics import Held, warn, warn_once
from .core.files import FilePath
from .core.memo import Memo
from .core.progress import working
from .core.tolerance import Tolerance
from .data.cases import Rows
from .data.conversion import ArrayLike, column_names
from .data.schema import Given, Layout
from .decide import certificates
from .decide.blocks import Findings
from .decide.calibration import Calibration, check_fresh
from .decide.contradiction import check_estimates
from .decide.outcomes import default_candidates
from .decide.policy import check_not_vouching, is_vouching
from .decide.question import NO_CALIBRATION, Question
from .decide.selection import Selection, certified_selection, least_risky
from .decide.setting import AIMS, BOUNDS, RISK_METHODS, SCORES, Aim, Bound, Method, Score, Setting
from .decide.source import Source
from .decide.stream import Stream, follow
from .margins.query import NO_WORK
from .models import as_model
from .models.use import Fingerprint, fit_model, own_device, schema_of
from .monitor import Monitor
from .problems import Problem
from .report import Advice, Audit
from .report.gather import gather_advice, gather_audit
from .storage.archive import read_archive, write_archive
from .storage.saving import Snapshot, moved, snapshot_from_state, snapshot_state

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Credo", "Selection"]


class Credo:
    """The risk that decisions for `problem` are not (nearly) optimal: `fit`, then `calibrate` on other rows, then ask.

    A decision stands when `regret <= epsilon + relative_epsilon * |optimum|`, and fails otherwise.

    A case is one occasion to decide. Every call that is about cases describes them with the same keywords. Any of the
    first three gives its result a leading axis of B cases, and what `calibrate` was given must be given afterwards too.

    | keyword | shape | who sees it |
    | --- | --- | --- |
    | `x` | `[B, q]` | the model and a policy |
    | `known` | `[B, r]` | the problem and a policy |
    | `samples` | `[K, B, p]` | stands in for the model |
    | `groups` | `[B]`, or one label | the calibration, which is then done within each group |

    K may differ between calls. The calibrated risk, the regret bound and advice then use the lesser K, both in the
    calibration rows and in the new cases. A monitor, or the policy of earlier advice, warns if it gets fewer.

    A policy is a function from cases to decisions `[B, d]`. It is called as `policy(x)`, or as `policy(x, known)` if
    the problem has known inputs.

    Args:
        problem: What is decided.
        model: A scenario model, a torch distribution, or a function from contexts to one. Without a model or samples,
            the bounds come from the calibration rows alone.
        epsilon: The regret that still counts as optimal, in the objective's units.
        relative_epsilon: Adds this share of the optimal value's size to `epsilon`.
        num_samples: K, the model's draws for each case.
        score: How draws are scored for the calibrated risk, the regret bound and advice. "exact" solves every draw.
            "rivals" holds them against a pool of the training rows' optima, or solves eight of each case's own. "auto"
            takes "exact" only where that needs no solver. The guarantees hold under each.
        seed: Fixes the draws. The global random state is neither read nor changed.
        bound: Which end of an open bracket `p` and `e` use. "upper" is the paper's heuristic, and can understate risk.
        n_jobs: How many processes share the solves, through joblib.
        progress: Whether long work shows a bar; by default, only on a terminal.
        shard: Share the cases among the processes of `torch.distributed`, which must all make the same calls.

    Attributes:
        metadata: JSON values of your own, which `save` keeps.

    >>> from torchcredo import FiniteProblem
    >>> credo = Credo(FiniteProblem([[1, 0], [0, 1]])).calibrate([[1, 2], [1, 3], [4, 3]])
    >>> credo.risk([[1, 0], [0, 1]], method="calibrated").tolist()
    [0.5, 0.75]
    """

    def __init__(
        self,
        problem: Problem,
        model: Any = None,
        *,
        epsilon: float = 0.0,
        relative_epsilon: float = 0.0,
        num_samples: int = 100,
        score: Score = "auto",
        seed: int = 0,
        bound: Bound = "lower",
        n_jobs: int = 1,
        progress: bool | None = None,
        shard: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(
                f"problem must be a LinearProgram, FiniteProblem, ConvexProgram or OracleProblem, not a "
                f"{type(problem).__name__}. Wrap it in one."
            )
        tolerance = Tolerance.of(epsilon, relative_epsilon)
        self.problem = problem
        self.model = None if model is None else as_model(model)
        self.epsilon = tolerance.epsilon
        self.relative_epsilon = tolerance.relative
        self.num_samples = check_count(num_samples, "num_samples")
        self.score = check_choice(score, "score", SCORES)
        self.seed = check_count(seed, "seed", least=0)
        self.bound = check_choice(bound, "bound", BOUNDS)
        self.n_jobs = check_jobs(n_jobs)
        self.progress = progress
        self.shard = shard
        self.metadata: dict[str, Any] = {}
        self._layout = Layout()
        self._training: Rows | None = None
        self._calibration: Calibration | None = None
        self._fingerprint = Fingerprint.of(None)
        self._candidates: Memo[Tensor] = Memo(1)

    def __repr__(self) -> str:
        state = "not calibrated" if self._calibration is None else f"calibrated on {len(self._calibration.rows)} rows"
        tolerance = f"epsilon={self.epsilon:g}"
        if self.relative_epsilon:
            tolerance += f", relative_epsilon={self.relative_epsilon:g}"
        return f"Credo({self.problem!r}, {type(self.model).__name__}, {tolerance}, {state})"

    @property
    def scores(self) -> Tensor | None:
        """`[n]`: the conformal scores, each calibration row's distance from one draw. None without draws."""
        return None if self._calibration is None else self._calibration.distances

    @scores.setter
    def scores(self, scores: Tensor) -> None:
        self._calibration = replace(self.calibration, distances=scores)

    @property
    def calibration(self) -> Calibration:
        """The calibration rows, or a `ValueError` if there are none or the model has changed since."""
        if self._calibration is None:
            raise ValueError(NO_CALIBRATION)
        if not self._fingerprint.matches(self.model):
            raise ValueError("The model has changed since calibration, which voids it. Call calibrate(y) again.")
        check_not_vouching(self._calibration)
        return self._calibration

    @property
    def layout(self) -> Layout:
        """The form of the rows seen so far, with the labels of their columns."""
        return self._layout

    @property
    def candidates(self) -> Tensor:
        """`[D, d]`: the vertices; where they cannot be listed, the 20 most frequent optima of the training rows."""
        key = self._setting().problem_key, self._training
        return self._candidates.get(key, lambda: default_candidates(self.problem, self._training)).clone()

    def fit(self, y: ArrayLike, *, x: ArrayLike = None, known: ArrayLike = None, samples: ArrayLike = None) -> Self:
        """Fit the model, and keep the rows as a source of candidates and rivals. This voids any calibration.

        Args:
            y: The scenarios, `[m, p]`.
            x: Their contexts, `[m, q]`.
            known: Their known inputs, `[m, r]`.
            samples: Draws for them, `[K, m, p]`, if you have any.

        Returns:
            This `Credo`.

        Raises:
            ValueError: If the rows are misshapen or hold NaN. Nothing is changed.
        """
        given = Given(x, known, samples)
        layout = Layout(device=self._layout.device or own_device(self.model)).labelled(self.problem, y, given)
        rows = layout.read_rows(self.problem, y, given)
        fit_model(self.model, rows.y, rows.cases.x, self.seed, schema=layout)
        self._layout = layout.after("fit" if hasattr(self.model, "fit") else None, rows)
        self._training = rows
        self._calibration = None
        return self

    def calibrate(
        self,
        y: ArrayLike,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        decisions: ArrayLike = None,
        groups: Any = None,
    ) -> Self:
        """Keep rows that the model was not fitted on. Every bound rests on them.

        Args:
            y: The scenarios, `[n, p]`.
            x: Their contexts, `[n, q]`.
            known: Their known inputs, `[n, r]`.
            samples: The draws that were made for them beforehand, `[K, n, p]`.
            decisions: Those that were taken in these rows, `[n, d]`.
            groups: Each row's group, `[n]`.

        Returns:
            This `Credo`.

        Raises:
            ValueError: If the rows are misshapen, hold NaN, or differ in form from those of `fit`. Nothing is changed.
        """
        given = Given(x, known, samples, groups)
        given.check_same_rows(y=y, decisions=decisions)
        layout = self._layout_before_calibration().labelled(self.problem, y, given)
        width = self._training.y.shape[1] if self._training is not None and layout.step else None
        rows = layout.read_rows(self.problem, y, given, width)
        layout = layout.after("calibrate", rows)
        setting = self._setting(layout=layout)
        with self._working() as warnings:
            logged = None if decisions is None else setting.read_paired(decisions, len(rows), "decisions")
            training = self._training and self._training.to(setting.device)
            calibration = Calibration.of(rows, setting.source, logged, training)
            self._calibration = replace(calibration, cautions=list(map(str, warnings.values())))
            self._layout = layout
            self._fingerprint = Fingerprint.of(self.model)
        return self

    def risk(
        self,
        z: ArrayLike,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        method: Method = "p",
        paired: bool = False,
        groups: Any = None,
    ) -> Tensor:
        """The chance that each decision fails.

        Args:
            z: Decisions `[D, d]`, one decision `[d]`, or a policy.
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            method: "calibrated" is, on average over cases, at least the true risk whatever the model. "mc" is the
                share of draws in which the decision fails. "p" and "e" are the paper's estimates, which add an
                allowance for the model's errors, and **read 1 on most problems with many uncertain values**.
            paired: Whether `z` is `[B, d]`, one decision for each case.
            groups: Each case's group, `[B]`.

        Returns:
            `[B, D]`. There is no `B` axis without cases, and no `D` axis for one decision, a policy or paired ones.

        Raises:
            InfeasibleDecisionError: If a decision breaks a constraint that is the same in every case.
            NoMarginsError: If `p` or `e` is asked of a problem that has no margins.
            ValueError: If the method lacks the model or the calibration that it needs.
        """
        check_choice(method, "method", RISK_METHODS)
        with self._working():
            question = self._question(z, Given(x, known, samples, groups), paired, calibrated=method != "mc")
            columns, findings = question.answer([method])
            # With cases the check draws for every calibration row; where that means solves, only audit does it.
            cheap = not question.cases.differ or (self.problem.is_affine and not self.problem.needs_solver)
            if cheap and question.calibration is not None:
                check_estimates(question, columns, 0.001 if method == "mc" else 0.05)
        self._note_route(findings)
        return question.shaped(columns[method]).to(self._dtype(findings))

    def regret_bound(
        self,
        z: ArrayLike,
        *,
        level: float = 0.9,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        paired: bool = False,
        groups: Any = None,
    ) -> Tensor:
        """How much each decision may lose against the best in hindsight: `P(regret <= bound) >= level`.

        That holds on average over cases, whatever the model, for decisions fixed without the calibration rows.

        Args:
            z: Decisions `[D, d]`, one decision `[d]`, or a policy.
            level: The share of cases in which the bound is to hold.
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            paired: Whether `z` is `[B, d]`, one decision for each case.
            groups: Each case's group, `[B]`.

        Returns:
            Bounds in the objective's units, shaped as for `risk`. One is infinite where the decision is too often
            infeasible, and, with a warning, where the calibration rows are too few for the level.

        Raises:
            ValueError: If there is no calibration, or a decision is infeasible.
        """
        level = check_probability(level, "level")
        with self._working():
            question = self._question(z, Given(x, known, samples, groups), paired)
            columns, findings = question.answer(["regret_bound"], level)
        return rounded_up(question.shaped(columns["regret_bound"]), self._dtype(findings))

    def certify(self, z: ArrayLike = None, *, confidence: float = 0.95, group: Any = None) -> Tensor:
        """Upper limits on the long-run risks of decisions that were fixed without looking at the calibration rows.

        They are Clopper-Pearson limits that all hold together, so the decision that you then pick is covered too.

        Args:
            z: Decisions `[D, d]`, one decision `[d]`, or a policy. By default, the logged decisions.
            confidence: The chance that all the limits hold.
            group: Use only this group's rows.

        Returns:
            `[D]`; one number for one decision, a policy or the log.

        Raises:
            ValueError: If there is no calibration, or a decision is infeasible.
        """
        confidence = check_probability(confidence, "confidence")
        with self._working():
            calibration = self.calibration
            entry = certificates.entry_of(self._setting(), calibration, z)
            limits = certificates.certify(entry, confidence, certificates.group_code(calibration, group))
        return (limits[0] if entry.single else limits).to(calibration.rows.y.dtype)

    def compare(
        self,
        rules: Mapping[Any, Any],
        *,
        baseline: Hashable = None,
        confidence: float = 0.95,
        by: Aim = "risk",
        group: Any = None,
    ) -> "pd.DataFrame":
        """Named decisions and policies side by side in the calibration rows, certified together.

        Args:
            rules: For each name, a decision `[d]` or a policy that was fixed without looking at the calibration rows.
            baseline: The name of the rule that the others are tested against, by an exact paired sign test.
            confidence: The chance that all the certificates hold; and that no `beats_baseline` is wrong.
            by: "risk" tests whether a rule fails less often. "regret" tests whether it loses less in more rows than it
                loses more, which is not a test of the mean.
            group: Use only this group's rows.

        Returns:
            A frame indexed by name, with `certificate`, `observed_failures`, `calibration_rows` and `mean_regret`, and
            `observed_infeasible` where constraints vary. With a baseline, also `rows_better`, `rows_worse`, `p_value`
            and `beats_baseline`.

        Raises:
            ValueError: If there is no calibration, `baseline` is not among the names, or a decision is infeasible.
        """
        confidence = check_probability(confidence, "confidence")
        check_choice(by, "by", AIMS)
        certificates.check_rules(rules, "rules", baseline)
        with self._working():
            calibration = self.calibration
            code = certificates.group_code(calibration, group)
            entries = certificates.entries_of(self._setting(), calibration, rules)
            return certificates.compare(entries, confidence, code).to_frame(baseline, by)

    def recommend(
        self,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        groups: Any = None,
        candidates: ArrayLike = None,
        by: Aim = "risk",
        confidence: float = 0.95,
        level: float = 0.9,
        against: Mapping[Any, Any] | None = None,
    ) -> Advice:
        """What to do in each case, with its risk and regret bound, and the certificate of exactly that rule.

        Three rules are formed without the calibration rows: the least risky decision under the model, the best on
        average over the draws, and the best fixed decision of the training rows. They are certified together, and the
        one that did best is advised. If `fit` was not called, a quarter of the calibration rows serve for training.

        Args:
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            groups: Each case's group, `[B]`. The certificate pools the groups.
            candidates: The decisions to choose among, `[D, d]`. By default, any feasible decision.
            by: "risk" takes the rule that failed least often; "regret" the one that lost least on average.
            confidence: The chance that the certificates hold.
            level: The share of cases in which the regret bound is to hold.
            against: Named decisions or policies of your own, such as today's, to certify and test beside the rules.

        Returns:
            The `Advice`.

        Raises:
            ValueError: If there is no calibration, or a candidate is infeasible.
        """
        check_choice(by, "by", AIMS)
        confidence = check_probability(confidence, "confidence")
        level = check_probability(level, "level")
        if against:
            certificates.check_rules(against, "against")
        with self._working():
            calibration = self.calibration
            setting = self._setting()
            cases = setting.layout.read_cases(self.problem, Given(x, known, samples, groups))
            plans = None if candidates is None else setting.read_shared(candidates, "candidates")
            names = _names_of(candidates)
            asked = {"by": by, "confidence": confidence, "level": level, "against": against}
            return gather_advice(setting, calibration, cases, plans, names, **asked)  # type: ignore[arg-type]

    def select(
        self,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        candidates: ArrayLike = None,
        method: Method = "calibrated",
        groups: Any = None,
    ) -> Tensor:
        """The least risky candidate. Ties go to the model's own risk, then to the mean objective.

        The winner's own calibrated risk is flattered by the choice; `recommend` gives numbers that are not. `certify`
        recognises a winner that was chosen without cases, and allows for the choice.

        Args:
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            candidates: The decisions to choose among, `[D, d]`. By default, `candidates`.
            method: The risk to go by, as for `risk`.
            groups: Each case's group, `[B]`.

        Returns:
            `[B, d]`, or `[d]` without cases.

        Raises:
            NotListableError: If there are no candidates: no list of vertices and no training rows.
        """
        check_choice(method, "method", RISK_METHODS)
        if callable(candidates):
            raise ValueError("candidates must be decisions [D, d], not a policy.")
        with self._working():
            z = self.candidates if candidates is None else candidates
            given = Given(x, known, samples, groups)
            question = self._question(z, given, name="candidates", calibrated=method != "mc")
            columns, findings = least_risky(question, method)
        self._note_route(findings)
        chosen = question.plans.points[columns["best"][:, 0]]
        if method != "mc" and not question.cases.differ:
            for winner in chosen.unique(dim=0):
                question.calibrated.note_pick(winner, question.plans.points)
        return (chosen if question.cases.count else chosen[0]).to(self._dtype(findings))

    def certify_selection(
        self, candidates: ArrayLike = None, *, method: Method = "mc", confidence: float = 0.95
    ) -> Selection:
        """The policy "take the least risky candidate", and a certificate for it that is free of selection bias.

        Args:
            candidates: The decisions to choose among, `[D, d]`. By default, `candidates`.
            method: With "mc" the policy rests on the model alone, and all the calibration rows certify it. The other
                methods choose with a random half of the rows and certify with the other half. Groups are pooled.
            confidence: The chance that the certificate holds.

        Returns:
            The policy, which no later fit changes, and its certificate.

        Raises:
            ValueError: If there is no calibration.
        """
        check_choice(method, "method", RISK_METHODS)
        confidence = check_probability(confidence, "confidence")
        with self._working():
            calibration = self.calibration
            setting = self._setting()
            plans = setting.read_shared(self.candidates if candidates is None else candidates, "candidates")
            return certified_selection(setting, calibration, plans, method, confidence)

    def audit(
        self,
        z: ArrayLike = None,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        paired: bool = False,
        groups: Any = None,
        confidence: float = 0.95,
        target_risk: float = 0.1,
        estimates: bool = True,
    ) -> Audit:
        """Every bound for every decision, least risky first.

        Args:
            z: Decisions `[D, d]`, one decision `[d]`, or a policy. By default, `candidates`.
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            paired: Whether `z` is `[B, d]`, one decision for each case.
            groups: Each case's group, `[B]`.
            confidence: The chance that all the certificates hold.
            target_risk: The risk for which to report the smallest epsilon that could be certified.
            estimates: Whether to give `p`, `e` and `mc`. They are exact, and so may take a solve for every draw.

        Returns:
            The `Audit`.

        Raises:
            ValueError: If there is no calibration, or a decision is infeasible.
        """
        confidence = check_probability(confidence, "confidence")
        target_risk = check_probability(target_risk, "target_risk")
        if paired and z is None:
            raise ValueError("paired=True needs z, with one decision for each context.")
        with self._working() as warnings:
            calibration = self.calibration
            decisions = self.candidates if z is None else z
            question = Question.read(self._setting(), calibration, decisions, Given(x, known, samples, groups), paired)
            names = None if paired else _names_of(z)
            audit = gather_audit(
                question,
                names,
                warnings,
                confidence=confidence,
                target_risk=target_risk,
                estimates=estimates,
                own=z is not None,
            )
        self.problem.last_route = audit.route or self.problem.last_route
        return audit

    def monitor(self, z: Any, *, level: float = 0.9, rate: float = 0.02) -> Monitor:
        """Follow a way of deciding through time, with readings that stay true in any order of the cases.

        Args:
            z: A decision `[d]`, a policy, or an `Advice`, whose rule and certificate are then followed.
            level: The share of cases in which the regret bound is to hold.
            rate: How fast the readings follow the failures, from 0 to 1. A higher rate lags less after a change, and
                reads higher and noisier when nothing changes. At 0 there is no promise for drifting cases.

        Returns:
            A `Monitor`, which no later fit or calibration disturbs.

        Raises:
            ValueError: If there is no calibration, or `z` holds several decisions.
        """
        return Monitor(self._stream(z, level, rate), n_jobs=self.n_jobs, progress=self.progress)

    def backtest(
        self,
        z: Any,
        y: ArrayLike,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        groups: Any = None,
        delay: int = 0,
        level: float = 0.9,
        rate: float = 0.02,
    ) -> Monitor:
        """Run a `monitor` through past rows in order, one at a time, never looking ahead.

        Args:
            z: A decision `[d]`, a policy, or an `Advice`.
            y: The scenarios, `[T, p]`, oldest first. They must come after the training and calibration rows.
            x: Their contexts, `[T, q]`.
            known: Their known inputs, `[T, r]`.
            samples: The draws that were made for them beforehand, `[K, T, p]`.
            groups: Each row's group, `[T]`.
            delay: How many more cases are decided before an outcome comes in.
            level: The share of cases in which the regret bound is to hold.
            rate: How fast the readings follow the failures, as for `monitor`.

        Returns:
            The `Monitor`, with every row settled. It can go on from there.

        Raises:
            ValueError: If there is no calibration, or the rows differ in form from the calibration rows.
        """
        delay = check_count(delay, "delay", least=0)
        with self._working():
            stream = self._stream(z, level, rate)
            width = stream.calibration.rows.y.shape[1]
            given = Given(x, known, samples, groups)
            rows = stream.setting.layout.read_rows(self.problem, y, given, width).to(stream.setting.device)
            for use, used in (("fitting", stream.calibration.training), ("calibration", stream.calibration.rows)):
                if used is not None:
                    check_fresh(rows, used, "rows of the backtest", use)
            return Monitor.after(
                stream, rows, given.index(len(rows), y), delay, n_jobs=self.n_jobs, progress=self.progress
            )

    def to(self, device: torch.device | str) -> Self:
        """Move the rows and the model, in place. Draws differ between kinds of device, and so do sampled numbers.

        Args:
            device: Where later calls work, and where their results are.

        Returns:
            This `Credo`.
        """
        self._adopt(moved(Snapshot(self._setting(), self._training, self._calibration), torch.device(device)))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the built-in model and the calibration to one file. A failure leaves the old one whole.

        Args:
            path: Where to write it.

        Raises:
            ValueError: If `metadata` or a group's label cannot be saved.
        """
        with self._working():
            state = snapshot_state(Snapshot(self._setting(), self._training, self._sound_calibration()))
            write_archive(path, state, self.metadata)
            if self._calibration is not None and state["calibration"] is None:
                warn(
                    f"The model, or the seed of its draws, has changed since calibration, which voids it. {path} was "
                    "saved without a calibration.",
                    remedy="Call calibrate(y), and save again.",
                )

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        problem: Problem | None = None,
        model: Any = None,
        device: torch.device | str | None = None,
    ) -> "Credo":
        """Read a saved `Credo`, running no code.

        Args:
            path: The file that `save` wrote.
            problem: The problem, if it holds code of your own. It is checked against the saved one.
            model: The model, if it is or holds code of your own. It is checked too.
            device: Where to put the rows and the model. By default, where `model` is, or on the CPU.

        Raises:
            ValueError: If the file is damaged, or if code of your own is missing or is not what was saved.
        """
        state, metadata = read_archive(path)
        if "monitor" in state:
            raise ValueError(f"{path} holds a monitor, not a Credo. Read it with Monitor.load.")
        with warn_once():
            return cls._from_snapshot(snapshot_from_state(path, state, problem, model, device), metadata)

    @classmethod
    def _from_snapshot(cls, snapshot: Snapshot, metadata: dict[str, Any]) -> "Credo":
        setting = snapshot.setting
        credo = Credo(
            setting.problem,
            setting.source.model,
            epsilon=setting.tolerance.epsilon,
            relative_epsilon=setting.tolerance.relative,
            num_samples=setting.source.count,
            score=setting.score,
            seed=setting.source.seed,
            bound=setting.bound,
        )
        credo.metadata = metadata
        credo._fingerprint = Fingerprint.of(credo.model)
        credo._adopt(snapshot)
        return credo

    def _adopt(self, snapshot: Snapshot) -> None:
        self._layout = snapshot.setting.layout
        self._training = snapshot.training
        self._calibration = snapshot.calibration

    @contextmanager
    def _working(self) -> Iterator[Held]:
        with warn_once() as warnings, working(self.progress, self.n_jobs):
            yield warnings

    def _setting(self, *arguments: Any, layout: Layout | None = None) -> Setting:
        """The attributes as they are now. Before there are rows, the device is the model's or the `arguments`'."""
        layout = layout or self._layout
        if not layout.columns:
            layout = replace(schema_of(self.model), device=layout.device)
        if layout.device is None:
            devices = (argument.device for argument in arguments if isinstance(argument, Tensor))
            layout = replace(layout, device=own_device(self.model) or next(devices, torch.device("cpu")))
        names = self.problem.scenario_names or layout.names("y")
        count = check_count(self.num_samples, "num_samples")
        return Setting(
            problem=self.problem,
            source=Source(self.model, self.seed, count, self.problem.scenario_dim, names, layout.device),  # type: ignore[arg-type]
            tolerance=Tolerance.of(self.epsilon, self.relative_epsilon),
            layout=layout,
            bound=check_choice(self.bound, "bound", BOUNDS),
            score=check_choice(self.score, "score", SCORES),
            shard=self.shard,
        )

    def _layout_before_calibration(self) -> Layout:
        if self._training is None:
            return replace(schema_of(self.model), device=self._layout.device or own_device(self.model))
        return self._layout.after("fit" if hasattr(self.model, "fit") else None, self._training)

    def _sound_calibration(self) -> Calibration | None:
        return self._calibration if self._fingerprint.matches(self.model) else None

    def _question(
        self, z: ArrayLike, given: Given, paired: bool = False, *, name: str = "z", calibrated: bool = True
    ) -> Question:
        """Unless the question must be `calibrated`, a calibration that is void or off limits is no error."""
        calibration = self.calibration if calibrated else self._sound_calibration()
        if not calibrated and calibration is not None and is_vouching(calibration):
            calibration = None
        return Question.read(self._setting(given.x, given.samples, z), calibration, z, given, paired, name)

    def _stream(self, z: Any, level: float, rate: float) -> Stream:
        level = check_probability(level, "level")
        rate = check_rate(rate)
        with self._working():
            if isinstance(z, Advice):
                found = z.recommendation
                if found.setting.tolerance != self._setting().tolerance:
                    warn(
                        "The advice was made with another epsilon or relative_epsilon, which the monitor keeps.",
                        remedy="Call recommend again, or pass advice.policy to follow its rule at today's tolerance.",
                    )
                return Stream.start(found.comparison.records[found.name], found.rule, found.certificate, level, rate)
            calibration = self.calibration
            return follow(calibration.frozen(self._setting()), calibration, z, level, rate)

    def _dtype(self, findings: Findings) -> torch.dtype:
        """That of the calibration rows; before there are any, that of the draws."""
        return (findings.dtype or torch.float64) if self._calibration is None else self._calibration.rows.y.dtype

    def _note_route(self, findings: Findings) -> None:
        if findings.route != NO_WORK:
            self.problem.last_route = findings.route


def _names_of(decisions: ArrayLike) -> list[str] | None:
    """The text labels of a table's rows."""
    return column_names(decisions.T) if hasattr(decisions, "columns") else None
