"""The estimator that users call."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from ..conformal.certificate import clopper_pearson
from ..conformal.checks import check_confidence, check_enough_rows
from ..conformal.estimates import METHODS, Scores
from ..core.arguments import check_choice, check_count, check_epsilon, check_jobs, check_probability
from ..core.conversion import ArrayLike, as_rows, column_names, rounding_of, table_columns
from ..core.diagnostics import warn, warn_once
from ..core.progress import working
from ..margins.listed import Listed
from ..models import as_model
from ..models.schema import columns_of, name_columns
from ..problems import Problem
from ..report import Audit
from .assessment import Assessment
from .auditing import build_audit
from .calibration import Calibration, Record, read_groups
from .draws import Draws
from .estimator import Estimator
from .fingerprint import Fingerprint, mark_fitted, model_device
from .rows import Rows, check_contexts, contexts_for, read_rows
from .selection import LeastRisky, Selection, certified_selection, default_candidates, ranking
from .subject import Subject

_SELF_VOUCHING = (
    "The policy uses the calibration rows that are to vouch for it, so its risk may be too low. Quote the certificate "
    "from certify_selection, which keeps the two apart."
)


class Credo:
    """The risk that decisions for `problem` are not epsilon-optimal: `fit`, then `calibrate` on other rows, then ask.

    Args:
        problem: what is decided.
        model: a scenario model, a torch distribution, or a function from contexts to one. Without a model, the
            calibrated risk, the certificate and the audit come from the calibration rows alone.
        epsilon: the regret that still counts as optimal, in the objective's units.
        num_samples: K, the draws for each context.
        seed: fixes the draws. The global random state is neither read nor changed.
        bound: which end of an open bracket to use. "upper" is the paper's heuristic, and can understate the risk.
        n_jobs: how many processes share the solves, through joblib.
        progress: whether long work shows a bar; by default, only on a terminal.
        shard: share the contexts among the processes of `torch.distributed`, which must all make the same calls.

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
        num_samples: int = 100,
        seed: int = 0,
        bound: str = "lower",
        n_jobs: int = 1,
        progress: bool | None = None,
        shard: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(
                f"problem must be a LinearProgram, FiniteProblem, ConvexProgram or OracleProblem, not a "
                f"{type(problem).__name__}. Wrap it in one."
            )
        self.problem, self.model = problem, None if model is None else as_model(model)
        self.epsilon, self.num_samples = check_epsilon(epsilon), check_count(num_samples, "num_samples")
        self.seed, self.bound = check_count(seed, "seed", least=0), check_choice(bound, "bound", ("lower", "upper"))
        self.n_jobs, self.progress, self.shard = check_jobs(n_jobs), progress, shard
        self.scores: Tensor | None = None
        """`[n]`: each calibration row's distance from one draw."""
        self.metadata: dict[str, Any] = {}
        """JSON values of your own, which `save` keeps."""
        self._training: Rows | None = None
        self._calibration: Calibration | None = None
        self._columns: dict[str, list[str] | None] = {"y": None, "x": None}
        self._fingerprint: Fingerprint | None = None
        self._cautions: list[str] = []
        self._candidates: Tensor | None = None
        self._deciding_on_calibration = False

    def __repr__(self) -> str:
        state = "not calibrated" if self._calibration is None else f"calibrated on {len(self._calibration.y)} rows"
        return f"Credo({self.problem!r}, {type(self.model).__name__}, epsilon={self.epsilon:g}, {state})"

    def fit(self, y: ArrayLike, *, x: ArrayLike = None) -> Self:
        """Fit the model to scenarios `[m, p]` and their contexts `[m, q]`. This voids any calibration."""
        columns = {"y": self.problem.scenario_names or column_names(y), "x": table_columns(x)}
        rows = read_rows(y, x, self.problem.scenario_dim, columns)
        if hasattr(self.model, "fit"):
            self.model.fit(rows[0], x=contexts_for(self.model, rows[1], columns["x"]))  # type: ignore[union-attr]
            name_columns(self.model, columns)
            mark_fitted(self.model)
        self._training, self._columns, self._candidates = rows, columns, None
        self._calibration, self.scores, self._cautions = None, None, []
        return self

    def calibrate(self, y: ArrayLike, *, x: ArrayLike = None, decisions: ArrayLike = None, groups: Any = None) -> Self:
        """Keep scenarios `[n, p]` that the model was not fitted on, and score them.

        `decisions`, `[n, d]`, are those that were taken in these rows. `groups` labels each row; every bound is then
        worked out within its group.
        """
        known = self._columns if self._training is not None else columns_of(self.model)
        columns = {
            "y": self.problem.scenario_names or known["y"] or column_names(y),
            "x": known["x"] or table_columns(x),
        }
        fitted = self._training if hasattr(self.model, "fit") else None
        if fitted is not None:
            check_contexts(x, fitted[1], "fit")
        scenarios, contexts = read_rows(y, x, self.problem.scenario_dim, columns, fitted)
        count, device = len(scenarios), scenarios.device
        logged = None if decisions is None else Subject.paired(self.problem, decisions, count, device, "decisions")
        labels = [] if groups is None else read_groups(groups, count)
        calibration = Calibration(scenarios, rounding_of(y), contexts, logged, None, list(dict.fromkeys(labels)))
        calibration.groups = calibration.codes(labels) if labels else None
        with self._working() as warnings:
            errors = self._errors(scenarios, contexts)
            scores = None if errors is None else errors.norm(dim=1).to(scenarios.dtype)
            # Even with no model to fit, the training rows may supply the candidates.
            calibration.check(self._training, errors)
            self._calibration, self.scores, self._columns = calibration, scores, columns
            self._fingerprint, self._cautions = Fingerprint(self.model), list(map(str, warnings.values()))
        return self

    def risk(
        self, z: ArrayLike, *, x: ArrayLike = None, method: str = "p", paired: bool = False, groups: Any = None
    ) -> Tensor:
        """The risk of decisions `[D, d]`: `[D]`, or `[B, D]` with contexts `x`.

        `method` is one of the paper's estimates, "p", "e" and "mc", or "calibrated". With `paired`, `z` is `[B, d]`,
        one decision for each context, and the result is `[B]`. So it is when `z` is a policy, a function from
        contexts `[B, q]` to decisions `[B, d]`.
        """
        check_choice(method, "method", (*METHODS, "calibrated"))
        with self._working():
            assessment = Assessment(self, z, x, paired, groups)
            columns = assessment.columns([method])
            # With covariates this check draws for every calibration row; where that means solves, only audit does it.
            cheap = assessment.x is None or isinstance(self.problem.route(assessment.x.device), Listed)
            if cheap and (method in ("p", "e") or (method == "mc" and self._can_check_mc())):
                assessment.check_contradictions(columns, 0.001 if method == "mc" else 0.05)
        risk = columns[method].to(assessment.dtype)
        risk = risk[:, 0] if assessment.paired or assessment.subject.single else risk
        return risk if assessment.has_contexts else risk[0]

    def certify(self, z: ArrayLike = None, *, confidence: float = 0.95, group: Any = None) -> Tensor:
        """Upper limits `[D]` on the risks of decisions that were fixed without looking at the calibration rows.

        All hold together with probability `confidence`, so the one that you then pick is covered too. A policy
        gets one number, and so do the logged decisions if `z` is left out. `group` limits the rows to one group's.
        """
        calibration, confidence = self._calibrated(), check_probability(confidence, "confidence")
        with self._working():
            check_confidence(confidence)
            if z is None and calibration.logged is None:
                raise ValueError("There is nothing to certify. Pass z, or give calibrate the logged decisions.")
            if callable(z):
                subject = self._decide(z, calibration.x, on_calibration=True)
            else:
                subject = calibration.logged if z is None else Subject.shared(self.problem, z, calibration.y.device)  # type: ignore[assignment]
            if group is not None and calibration.groups is None:
                raise ValueError("group is given here but groups was missing in calibrate. Calibrate with them.")
            code = (
                None
                if group is None
                else int(calibration.codes(read_groups([group] if isinstance(group, tuple) else group, 1, "group")))
            )
            limits = calibration.y.new_ones(subject.width)
            if code != -1:
                failures, rows = self._record(subject).failures(code)
                if (picked_from := calibration.picked_from(z)) > 1:
                    warn(
                        f"This decision was selected with the calibration rows, so its certificate shares the "
                        f"confidence among all {picked_from} candidates, as the audit's does."
                    )
                    confidence = 1 - (1 - confidence) / picked_from
                check_enough_rows(rows, (1 - confidence) / subject.width)
                limits = clopper_pearson(failures, rows, confidence).to(limits.dtype)
        return limits[0] if subject.single or subject.assignment is not None else limits

    def select(
        self, *, x: ArrayLike = None, candidates: ArrayLike = None, method: str = "calibrated", groups: Any = None
    ) -> Tensor:
        """The least risky candidate: `[d]`, or `[B, d]` with contexts. Ties go to `mc`, then to the mean objective.

        The winner's own calibrated risk is flattered by the choice. Quote the audit's certificate for it, or
        `certify_selection`'s.
        """
        check_choice(method, "method", (*METHODS, "calibrated"))
        with self._working():
            assessment = Assessment(self, self._or_default(candidates), x, False, groups, "candidates")
            if assessment.paired:
                raise ValueError("candidates must be decisions [D, d], not a policy.")
            best = assessment.columns([method, "objective"], lambda block: {"best": ranking(block, method)[:, :1]})
        chosen = assessment.subject.points[best["best"][:, 0]].to(assessment.dtype)
        if assessment.has_contexts:
            return chosen
        winner = chosen[0]
        if self._calibration is not None and method != "mc":
            self._calibration.last_pick = winner, assessment.subject.width
        return winner

    def certify_selection(
        self, candidates: ArrayLike = None, *, method: str = "mc", confidence: float = 0.95
    ) -> Selection:
        """The policy "take the least risky candidate", and a certificate for it that is free of selection bias.

        With "mc" the policy rests on the model alone, and all the calibration rows certify it. The other methods
        choose with a random half of the rows and certify with the other half. Groups are pooled.
        """
        check_choice(method, "method", (*METHODS, "calibrated"))
        return certified_selection(self, self._or_default(candidates), method, confidence)

    def audit(
        self,
        z: ArrayLike = None,
        *,
        x: ArrayLike = None,
        paired: bool = False,
        groups: Any = None,
        confidence: float = 0.95,
        target_risk: float = 0.1,
    ) -> Audit:
        """Every bound for every decision, least risky first. `z` is as for `risk`; by default, the candidates.

        `target_risk` is the risk for which the audit reports the smallest epsilon that could be certified.
        """
        self._calibrated()
        levels = check_probability(confidence, "confidence"), check_probability(target_risk, "target_risk")
        if paired and z is None:
            raise ValueError("paired=True needs z, with one decision for each context.")
        with self._working():
            return build_audit(Assessment(self, self._or_default(z), x, paired, groups), *levels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the built-in model and the calibration to one file. A failure leaves the old one whole."""
        from .. import storage

        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, problem: Problem | None = None, model: Any = None) -> "Credo":
        """Read a saved `Credo`, running no code. Pass again the parts that are your own code; they are checked."""
        from .. import storage

        return storage.load(path, problem=problem, model=model)

    @contextmanager
    def _working(self) -> Iterator[dict[str, str]]:
        with warn_once() as warnings, working(self.progress, self.n_jobs):
            yield warnings

    def _calibrated(self) -> Calibration:
        if self._calibration is None:
            raise ValueError("There is no calibration. Call calibrate(y) first, and again after each fit.")
        if self._fingerprint is not None and not self._fingerprint.matches(self.model):
            raise ValueError("The model has changed since calibration, which voids it. Call calibrate(y) again.")
        if self._deciding_on_calibration:
            warn(_SELF_VOUCHING)
        return self._calibration

    def _can_check_mc(self) -> bool:
        """`mc` needs no calibration, so one that is missing, void or off limits is no error."""
        usable = self._fingerprint is not None and self._fingerprint.matches(self.model)
        return usable and self._calibration is not None and not self._deciding_on_calibration

    def _contexts(self, x: ArrayLike) -> Tensor | None:
        if self._calibration is not None:
            like = check_contexts(x, self._calibration.x, "calibrate")
        elif self._training is not None and hasattr(self.model, "fit"):
            like = check_contexts(x, self._training[1], "fit")
        else:
            like = None
        if x is None:
            return None
        columns = self._columns["x"] or columns_of(self.model)["x"]
        contexts = as_rows(x, "x", width=None if like is None else like.shape[1], columns=columns).detach()
        return contexts if like is None else contexts.to(like)

    def _device(self, *arguments: Any) -> torch.device:
        """That of the scenarios; before there are any, the model's or the arguments'."""
        if self._calibration is not None or self._training is not None:
            return (self._training[0] if self._calibration is None else self._calibration.y).device  # type: ignore[index]
        devices = (argument.device for argument in arguments if isinstance(argument, Tensor))
        return model_device(self.model) or next(devices, torch.device("cpu"))

    def _score(self, y: Tensor, x: Tensor | None) -> Tensor | None:
        errors = self._errors(y, x)
        return None if errors is None else errors.norm(dim=1).to(y.dtype)

    def _errors(self, y: Tensor, x: Tensor | None) -> Tensor | None:
        """Each row less one draw at its context."""
        if self.model is None:
            return None
        draws = self._draws("scores", len(y) if x is None else 1, y.shape[1], y.device)
        pieces = [piece.flatten(0, 1) for block in draws.blocks(x) for piece, _ in draws.of(x, block)]
        return y.double() - torch.cat(pieces).to(y.device, torch.float64)

    def _draws(self, purpose: str, count: int, dim: int | None, device: torch.device) -> Draws:
        return Draws(self.model, self.seed, purpose, count, dim, device, self.problem.scenario_names)  # type: ignore[arg-type]

    def _estimator(self, purpose: str, scores: Sequence[Scores] = (), *arguments: Any) -> Estimator:
        device = self._device(*(a.decisions.points if isinstance(a, Subject) else a for a in arguments))
        draws = self._draws(purpose, check_count(self.num_samples, "num_samples"), self.problem.scenario_dim, device)
        return Estimator(self.problem, draws, check_epsilon(self.epsilon), self.bound, scores)

    def _record(self, subject: Subject) -> Record:
        calibration = self._calibration or self._calibrated()
        # Without covariates a decision's score is one number, which old and new rows must share.
        estimator = None if self.model is None else self._estimator("query" if calibration.x is None else "calibration")
        return calibration.record(self.problem, subject, check_epsilon(self.epsilon), estimator)

    def _decide(self, policy: Callable[[Tensor], Any], x: Tensor | None, *, on_calibration: bool = False) -> Subject:
        if x is None:
            raise ValueError("A policy needs contexts. Pass x to calibrate and here, or pass the decision itself.")
        if on_calibration and isinstance(policy, LeastRisky) and policy.chose_with is self._calibration:
            warn(_SELF_VOUCHING)
        self._deciding_on_calibration = on_calibration
        try:
            with torch.no_grad():
                return Subject.paired(self.problem, policy(x.clone()), len(x), x.device, "The policy")
        finally:
            self._deciding_on_calibration = False

    def _or_default(self, candidates: ArrayLike) -> ArrayLike:
        if candidates is None and self._candidates is None:
            self._candidates = default_candidates(self.problem, None if self._training is None else self._training[0])
        return self._candidates if candidates is None else candidates
