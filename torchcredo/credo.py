"""The object that users call: settings, fitted state, and calls downward."""

import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .conformal.calibrators import rounded_up
from .conformal.checks import check_confidence
from .core.arguments import check_choice, check_count, check_fits, check_jobs, check_probability, check_rate
from .core.diagnostics import Held, warn, warn_once
from .core.files import FilePath
from .core.memo import Memo
from .core.progress import working
from .core.tolerance import Tolerance
from .data.cases import Cases, Rows
from .data.conversion import ArrayLike
from .data.labels import row_names
from .data.schema import Arguments, Schema, fresh_rows
from .decide.advice import advise
from .decide.audit import audit
from .decide.calibration import NO_CALIBRATION, Calibration, check_fresh
from .decide.causes import MAX_SOLVES, causes
from .decide.comparison import Comparison, check_rules, validate_rules
from .decide.config import AIMS, BOUNDS, RISK_METHODS, SCORES, Aim, Bound, Config, Method, Score, shaped
from .decide.estimates import Estimator
from .decide.rules import decide, is_validating, validate, warn_of_reuse
from .decide.sampler import Sampler
from .decide.scenarios import default_candidates
from .decide.selection import Selection, certified_selection, least_calibrated_risk, least_estimate
from .decide.stream import Carry, Stream
from .decide.validation import EVENTS, Amount, Event, Validation, confidence_shares
from .margins.query import NO_WORK, RouteReport
from .models import as_model
from .models.fingerprint import Fingerprint
from .models.use import fit_model, own_device, schema_of
from .monitor import Monitor
from .problems import Problem
from .programs.base import Decisions
from .report import Advice, Audit
from .storage.archive import read_archive, write_archive
from .storage.credos import Snapshot, moved, snapshot_from_state, snapshot_state

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Credo", "Selection"]

_MEAN_AIMS = ("risk", "regret", "cost")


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
            takes "exact" where that needs no call to a solver for each draw. The guarantees hold under each.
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
        self._schema = Schema()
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
        if is_validating(self._calibration):
            warn_of_reuse()
        return self._calibration

    @property
    def layout(self) -> Schema:
        """The form of the rows seen so far, with the labels of their columns."""
        return self._schema

    @property
    def candidates(self) -> Tensor:
        """`[D, d]`: the vertices; where they cannot be listed, the 20 most frequent optima of the training rows."""
        config = self._config()
        key = config.program, self._training
        return self._candidates.get(key, lambda: default_candidates(config, self._training)).clone()

    def fit(
        self,
        y: ArrayLike,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        censored: ArrayLike = None,
    ) -> Self:
        """Fit the model, and keep the rows as a source of candidates and rivals. This voids any calibration.

        Args:
            y: The scenarios, `[m, p]`.
            x: Their contexts, `[m, q]`.
            known: Their known inputs, `[m, r]`.
            samples: Draws for them, `[K, m, p]`, if you have any.
            censored: True for the rows `[m]`, or the values `[m, p]`, that were seen only in part, as when sales
                stopped at the stock. These may be NaN. They are fitted on as they stand, with a warning.

        Returns:
            This `Credo`.

        Raises:
            ValueError: If the rows are misshapen or hold NaN. Nothing is changed.
        """
        given = Arguments(x, known, samples, censored=censored)
        schema = Schema(device=self._schema.device or own_device(self.model)).labelled(self.problem, y, given)
        rows = schema.read_rows(self.problem, y, given)
        fit_model(self.model, rows.y, rows.cases.x, self.seed, schema=schema, known=rows.cases.known)
        self._schema = schema.after("fit" if hasattr(self.model, "fit") else None, rows)
        self._training = rows
        self._calibration = None
        if rows.censored is not None:
            warn(
                f"{int(rows.censored.any(1).sum()):,} of the {len(rows):,} rows to fit on are censored. They are "
                "taken as they stand, and a gap as its column's largest value. A model that is fitted on sales expects "
                "less than the demand, so its advice orders too little. The calibrated risks and bounds still hold.",
                remedy="Fit on estimates of the true values, if you have any.",
            )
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
        censored: ArrayLike = None,
    ) -> Self:
        """Keep rows that the model was not fitted on. Every bound rests on them.

        Args:
            y: The scenarios, `[n, p]`.
            x: Their contexts, `[n, q]`.
            known: Their known inputs, `[n, r]`.
            samples: The draws that were made for them beforehand, `[K, n, p]`.
            decisions: Those that were taken in these rows, `[n, d]`.
            groups: Each row's group, `[n]`.
            censored: True for the rows `[n]`, or the values `[n, p]`, that were seen only in part, as when sales
                stopped at the stock. These may be NaN. Such a row is a failure, with an infinite regret and cost.

        Returns:
            This `Credo`.

        Raises:
            ValueError: If the rows are misshapen, hold NaN, or differ in form from those of `fit`. Nothing is changed.
        """
        given = Arguments(x, known, samples, groups, censored, decisions)
        schema = self._schema_before_calibration().labelled(self.problem, y, given)
        width = self._training.y.shape[1] if self._training is not None and schema.step else None
        with self._working() as warnings:
            rows = schema.read_rows(self.problem, y, given, width)
            schema = schema.after("calibrate", rows)
            config = self._config(schema=schema)
            fresh = fresh_rows(rows)
            logged = None if decisions is None else config.read_paired(decisions, len(rows), "decisions")[fresh]
            training = self._training and self._training.to(config.device)
            calibration = Calibration.of(rows[fresh], config.sampler, logged, training)
            self._calibration = replace(calibration, cautions=list(map(str, warnings.values())))
            self._schema = schema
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
        given = Arguments(x, known, samples, groups)
        with self._working():
            calibration = self._calibration_for(method)
            config, cases, decisions, single = self._read(calibration, z, given, paired)
            if calibration is not None and method == "calibrated":
                risks = _require(_validation(config, calibration, z, decisions)).predict(decisions, cases, ["failure"])
                return shaped(risks["calibrated"], cases, single=single).to(calibration.rows.y.dtype)
            check_fits(len(cases) * decisions.width, config.device)
            risks, route, dtype = Estimator(config, calibration, cases, [method])(decisions, cases)
            # With cases the check draws for every calibration row; where that means solves, only audit does it.
            cheap = not cases.differ or (config.program.is_affine and config.program.is_fast)
            if cheap and calibration is not None and (validation := _validation(config, calibration, z, decisions)):
                validation.check_estimates({method: risks[method]}, cases, 0.001 if method == "mc" else 0.05)
        self._note_route(route)
        return shaped(risks[method], cases, single=single).to(self._dtype(dtype))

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
        return self._bound("regret", z, level, Arguments(x, known, samples, groups), paired)

    def objective_bound(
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
        """A ceiling on each decision's cost, `P(cost <= bound) >= level`; when maximising, a floor on its gain.

        That holds on average over cases, whatever the model, for decisions fixed without the calibration rows. It
        takes no solve in hindsight.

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
        bound = self._bound("cost", z, level, Arguments(x, known, samples, groups), paired)
        return -bound if self.problem.maximize else bound

    def certify(
        self, z: ArrayLike = None, *, confidence: float = 0.95, group: Any = None, event: Event = "failure"
    ) -> Tensor:
        """Upper limits on the long-run risks of decisions that were fixed without looking at the calibration rows.

        They are Clopper-Pearson limits that all hold together, so the decision that you then pick is covered too.

        Args:
            z: Decisions `[D, d]`, one decision `[d]`, or a policy. By default, the logged decisions.
            confidence: The chance that all the limits hold.
            group: Use only this group's rows.
            event: What the limits are on: a "failure", or the decision's being "infeasible".

        Returns:
            `[D]`; one number for one decision, a policy or the log.

        Raises:
            ValueError: If there is no calibration, or a decision is infeasible.
        """
        confidence = check_probability(confidence, "confidence")
        check_choice(event, "event", EVENTS)
        if event == "infeasible" and not self.problem.sees_infeasibility:
            raise ValueError("The solver cannot tell whether a decision is feasible in a case, so that has no limit.")
        with self._working():
            calibration = self.calibration
            config = self._config()
            check_confidence(confidence)
            single = True
            if z is None:
                if calibration.logged is None:
                    raise ValueError("There is nothing to certify. Pass z, or give calibrate the logged decisions.")
                validation = Validation(config, calibration, calibration.logged)
            else:
                if not callable(z):
                    z, single = config.read_shared(z)
                validation = validate(config, calibration, z)
            limits = validation.certify(confidence, event, calibration.code_of(group))
        return (limits[0] if single else limits).to(calibration.rows.y.dtype)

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
            by: "risk" tests whether a rule fails less often. "regret", or "cost", tests whether it loses less in more
                rows than it loses more, which is not a test of the mean.
            group: Use only this group's rows.

        Returns:
            A frame indexed by name, with `certificate`, `observed_failures`, `calibration_rows`, `mean_regret` and
            `mean_objective`; `observed_infeasible` where constraints vary; and `observed_censored` if any row is. With
            a baseline, also `rows_better`, `rows_worse`, `p_value` and `beats_baseline`.

        Raises:
            ValueError: If there is no calibration, `baseline` is not among the names, or a decision is infeasible.
        """
        confidence = check_probability(confidence, "confidence")
        check_choice(by, "by", _MEAN_AIMS)
        check_rules(rules, "rules", baseline)
        with self._working():
            calibration = self.calibration
            code = calibration.code_of(group)
            check_confidence(confidence)
            validations = validate_rules(self._config(), calibration, rules)
            shares = confidence_shares(len(rules), sum(validation.passed_over for validation in validations.values()))
            return Comparison(validations, confidence, shares, code).to_frame(baseline, by)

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
        service_level: float | None = None,
        max_risk: float | None = None,
    ) -> Advice:
        """What to do in each case, with its cost, its risk and their bounds, and the certificate of exactly that rule.

        A few rules are formed without the calibration rows: the optimum of the stochastic program over each case's
        draws ("best on average") and over the training rows ("best fixed decision"), the decision that fails in the
        fewest draws ("least risky"), and the plan for the draws' mean ("best for the mean forecast"). They are
        certified together in the calibration rows, and the one that did best there is advised; the last two only
        if they are shown to be better. If `fit` was not called, a quarter of the calibration rows serve for training.

        Args:
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            groups: Each case's group, `[B]`. The certificate pools the groups.
            candidates: The decisions to choose among, `[D, d]`. By default, any feasible decision.
            by: "cost", or "regret", takes the rule with the best mean objective; where some are infeasible less often,
                the best of those. "risk" starts from that rule, and leaves it only for one that is shown to fail less
                often. "cvar" goes by the mean of the worst share `1 - level` of outcomes.
            confidence: The chance that the certificates hold, and that the service level does.
            level: The share of cases in which the bounds on the regret and on the objective are to hold.
            against: Named decisions or policies of your own, such as today's, to certify and test beside the rules.
                One that is shown to be better is advised.
            service_level: Advise the best of the rules that are shown to be feasible in this share of cases. If none
                is, a warning gives the level that was reached.
            max_risk: Also say which cases may be decided with no one looking: with the given confidence, at most this
                share of them fail in the long run. If none may, a warning says how many rows it would take.

        Returns:
            The `Advice`.

        Raises:
            ValueError: If there is no calibration, or a candidate is infeasible.
        """
        check_choice(by, "by", AIMS)
        confidence = check_probability(confidence, "confidence")
        level = check_probability(level, "level")
        if service_level is not None:
            service_level = check_probability(service_level, "service_level")
        if max_risk is not None:
            max_risk = check_probability(max_risk, "max_risk")
        if against:
            check_rules(against, "against")
        with self._working() as warnings:
            calibration = self.calibration
            config = self._config()
            advice = advise(
                config,
                calibration,
                config.schema.read_cases(self.problem, Arguments(x, known, samples, groups)),
                None if candidates is None else config.read_shared(candidates, "candidates")[0],
                row_names(candidates),
                by=by,
                confidence=confidence,
                level=level,
                service_level=service_level,
                against=against,
                max_risk=max_risk,
            )
            advice.warnings = list(dict.fromkeys([*calibration.cautions, *map(str, warnings.values())]))
        return advice

    def explain(self, z: Any, *, max_solves: int = MAX_SOLVES) -> "pd.DataFrame":
        """Which uncertain values cause the regret of a decision. It describes the past, and promises nothing.

        In the calibration rows, one value at a time is put at its forecast mean while the decision stays as it was.
        Without a model, that mean is the rows' own. Censored rows are left out.

        Args:
            z: A decision `[d]`, a policy, or an `Advice`.
            max_solves: Where each regret takes a call to a solver, only as many rows are used as this many solves
                allow. A policy's own solves come on top.

        Returns:
            A row for each uncertain value, the most harmful first. `regret_removed` is how far the mean regret falls;
            it is infinite where the decision is then infeasible less often. `failures_removed` is how many fewer of
            the `rows` that were used are failures.

        Raises:
            ValueError: If there is no calibration, `z` holds several decisions, or `max_solves` allows not one row.
        """
        max_solves = check_count(max_solves, "max_solves")
        with self._working():
            if isinstance(z, Advice):
                return causes(z.policy.choice.validation, max_solves=max_solves)
            return causes(validate_rules(self._config(), self.calibration, {"z": z})["z"], max_solves=max_solves)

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
            calibration = self._calibration_for(method)
            config, cases, options, _ = self._read(
                calibration, z, Arguments(x, known, samples, groups), name="candidates"
            )
            dtype = None
            if calibration is not None and method == "calibrated":
                best = least_calibrated_risk(Validation(config, calibration, options), cases)
            else:
                columns, route, dtype = least_estimate(config, calibration, options, cases, method)
                best = columns["best"][:, 0]
                self._note_route(route)
        chosen = options.points[best]
        if calibration is not None and method != "mc" and not cases.differ:
            for winner in chosen.unique(dim=0):
                calibration.note_pick(winner, options.points)
        return (chosen if cases.count else chosen[0]).to(self._dtype(dtype))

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
            config = self._config()
            check_confidence(confidence)
            options, _ = config.read_shared(self.candidates if candidates is None else candidates, "candidates")
            return certified_selection(config, calibration, options, method, confidence)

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
        by: Aim = "risk",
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
            by: "cost", or "regret", ranks the decisions by their mean objective instead; so does the advice.

        Returns:
            The `Audit`.

        Raises:
            ValueError: If there is no calibration, or a decision is infeasible.
        """
        confidence = check_probability(confidence, "confidence")
        target_risk = check_probability(target_risk, "target_risk")
        if paired and z is None:
            raise ValueError("paired=True needs z, with one decision for each context.")
        check_choice(by, "by", _MEAN_AIMS)
        with self._working() as warnings:
            calibration = self.calibration
            asked = self.candidates if z is None else z
            config, cases, decisions, _ = self._read(calibration, asked, Arguments(x, known, samples, groups), paired)
            result = audit(
                config,
                calibration,
                cases,
                decisions,
                _validation(config, calibration, asked, decisions),
                None if paired else row_names(z),
                confidence=confidence,
                target_risk=target_risk,
                estimates=estimates,
                by=by,
                own=z is not None,
            )
            result.warnings = list(dict.fromkeys([*calibration.cautions, *map(str, warnings.values())]))
        self._note_route(result.route or NO_WORK)
        return result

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
        censored: ArrayLike = None,
        carry: Carry | None = None,
        delay: int = 0,
        level: float = 0.9,
        rate: float = 0.02,
    ) -> Monitor:
        """Run a `monitor` through past rows in order, never looking ahead.

        The numbers are those of `predict` and `observe`, one row at a time. The rows are decided and scored in
        batches, but a policy of your own is shown one at a time, and so is any rule under `carry`.

        Args:
            z: A decision `[d]`, a policy, or an `Advice`.
            y: The scenarios, `[T, p]`, oldest first. They must come after the training and calibration rows.
            x: Their contexts, `[T, q]`.
            known: Their known inputs, `[T, r]`. With `carry`, those of the first case, `[r]`.
            samples: The draws that were made for them beforehand, `[K, T, p]`.
            groups: Each row's group, `[T]`.
            censored: The rows `[T]`, or the values `[T, p]`, that were seen only in part, as for `calibrate`.
            carry: `carry(known, decision, scenario)` gives the next case's known inputs, such as the stock, from three
                vectors as tensors. The monitor's promises survive this, but the certificate does not, and a regret is
                against the best decision for that one case. Compare rules by the monitor's `total_objective`.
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
            schema = stream.config.schema
            if carry is not None:
                first = stream.read_state(known, "With carry, known")
                known = first.expand(len(schema.read_outcomes(y, censored, width)), -1)
            rows = schema.read_rows(self.problem, y, Arguments(x, known, samples, groups, censored), width)
            rows = rows[fresh_rows(rows)].to(stream.config.device)
            for use, used in (("fitting", stream.calibration.training), ("calibration", stream.calibration.rows)):
                if used is not None:
                    check_fresh(rows, used, "rows of the backtest", use)
            return Monitor.after(
                stream, rows, rows.cases.labels, delay, carry=carry, n_jobs=self.n_jobs, progress=self.progress
            )

    def to(self, device: torch.device | str) -> Self:
        """Move the rows and the model, in place. Draws differ between kinds of device, and so do sampled numbers.

        Args:
            device: Where later calls work, and where their results are.

        Returns:
            This `Credo`.
        """
        self._adopt(moved(Snapshot(self._config(), self._training, self._calibration), torch.device(device)))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the built-in model and the calibration to one file. A failure leaves the old one whole.

        Args:
            path: Where to write it.

        Raises:
            ValueError: If `metadata` or a group's label cannot be saved.
        """
        with self._working():
            state = snapshot_state(Snapshot(self._config(), self._training, self._sound_calibration()))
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
        config = snapshot.config
        credo = Credo(
            config.problem,
            config.sampler.model,
            epsilon=config.tolerance.epsilon,
            relative_epsilon=config.tolerance.relative,
            num_samples=config.sampler.count,
            score=config.score,
            seed=config.sampler.seed,
            bound=config.bound,
        )
        credo.metadata = metadata
        credo._fingerprint = Fingerprint.of(credo.model)
        credo._adopt(snapshot)
        return credo

    def _adopt(self, snapshot: Snapshot) -> None:
        self._schema = snapshot.config.schema
        self._training = snapshot.training
        self._calibration = snapshot.calibration

    @contextmanager
    def _working(self) -> Iterator[Held]:
        with warn_once() as warnings, working(self.progress, self.n_jobs):
            yield warnings

    def _config(self, *arguments: Any, schema: Schema | None = None) -> Config:
        """The attributes as they are now. Before there are rows, the device is the model's or the `arguments`'."""
        schema = schema or self._schema
        if not schema.columns:
            schema = replace(schema_of(self.model), device=schema.device)
        if schema.device is None:
            devices = (argument.device for argument in arguments if isinstance(argument, Tensor))
            schema = replace(schema, device=own_device(self.model) or next(devices, torch.device("cpu")))
        names = self.problem.scenario_names or schema.names("y")
        count = check_count(self.num_samples, "num_samples")
        return Config(
            problem=self.problem,
            sampler=Sampler(self.model, self.seed, count, self.problem.scenario_dim, names, schema.device),  # type: ignore[arg-type]
            tolerance=Tolerance.of(self.epsilon, self.relative_epsilon),
            schema=schema,
            bound=check_choice(self.bound, "bound", BOUNDS),
            score=check_choice(self.score, "score", SCORES),
            shard=self.shard,
        )

    def _schema_before_calibration(self) -> Schema:
        if self._training is None:
            return replace(schema_of(self.model), device=self._schema.device or own_device(self.model))
        return self._schema.after("fit" if hasattr(self.model, "fit") else None, self._training)

    def _sound_calibration(self) -> Calibration | None:
        return self._calibration if self._fingerprint.matches(self.model) else None

    def _calibration_for(self, method: Method) -> Calibration | None:
        """`mc` needs none, so for it a calibration that is void or off limits is no error."""
        if method != "mc":
            return self.calibration
        calibration = self._sound_calibration()
        return None if calibration is None or is_validating(calibration) else calibration

    def _read(
        self, calibration: Calibration | None, z: ArrayLike, given: Arguments, paired: bool = False, name: str = "z"
    ) -> tuple[Config, Cases, Decisions, bool]:
        """A call's arguments, checked, and whether each case has a single decision. `z` may be a policy."""
        config = self._config(given.x, given.samples, z)
        count = None
        if paired and not callable(z):
            given = replace(given, decisions=z)
            if given.x is None and given.known is None and given.samples is None:
                count = len(config.read_points(z, name)[0])
        cases = config.schema.read_cases(self.problem, given, count)
        config = config.matched(cases)
        if calibration is not None:
            cases = calibration.placed(cases)
        if callable(z):
            return config, cases, decide(config, z, cases), True
        if paired:
            return config, cases, config.read_paired(z, cases.count, name), True
        return config, cases, *config.read_shared(z, name)

    def _bound(self, amount: Amount, z: ArrayLike, level: float, given: Arguments, paired: bool) -> Tensor:
        level = check_probability(level, "level")
        with self._working():
            calibration = self.calibration
            config, cases, decisions, single = self._read(calibration, z, given, paired)
            bounds = _require(_validation(config, calibration, z, decisions)).predict(decisions, cases, [amount], level)
        return rounded_up(shaped(bounds[f"{amount} bound"], cases, single=single), calibration.rows.y.dtype)

    def _stream(self, z: Any, level: float, rate: float) -> Stream:
        level = check_probability(level, "level")
        rate = check_rate(rate)
        with self._working():
            if isinstance(z, Advice):
                validation = z.policy.choice.validation
                if validation.config.tolerance != self._config().tolerance:
                    warn(
                        "The advice was made with another epsilon or relative_epsilon, which the monitor keeps.",
                        remedy="Call recommend again, or pass advice.policy to follow its rule at today's tolerance.",
                    )
                return Stream.start(validation, z.policy, float(z.certificate), level, rate)
            calibration = self.calibration
            return Stream.follow(calibration.frozen(self._config()), calibration, z, level, rate)

    def _dtype(self, drawn: torch.dtype | None) -> torch.dtype:
        """That of the calibration rows; before there are any, that of the draws."""
        return (drawn or torch.float64) if self._calibration is None else self._calibration.rows.y.dtype

    def _note_route(self, route: RouteReport) -> None:
        if route != NO_WORK:
            self.problem.last_route = route


def _validation(config: Config, calibration: Calibration, z: Any, decisions: Decisions) -> Validation | None:
    """What stands for the `decisions` of `z` in the calibration rows: the policy, the log, or those decisions."""
    if callable(z) or not decisions.paired:
        return validate(config, calibration, z if callable(z) else decisions)
    return None if calibration.logged is None else Validation(config, calibration, calibration.logged)


def _require(validation: Validation | None) -> Validation:
    if validation is None:
        raise ValueError(
            "The calibrated risk of paired decisions needs the logged ones: calibrate(y, decisions=...). Or pass z as "
            "a policy, a function from contexts to decisions."
        )
    return validation
