"""Reading a user's rows and cases, and holding each call to the form of the earlier ones."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core.diagnostics import warn
from .cases import Cases, Rows, evenly_spread
from .conversion import ArrayLike, as_rows, as_tensor, check_same_rows, rounding_of

if TYPE_CHECKING:
    from ..problems import Problem

Labels = list[Hashable]


@dataclass(frozen=True)
class Given:
    """The arguments that describe cases, as the user passed them."""

    x: ArrayLike = None
    known: ArrayLike = None
    samples: ArrayLike = None
    groups: Any = None

    def check_same_rows(self, **others: ArrayLike) -> None:
        """Refuse pandas arguments that hold the same rows in different orders."""
        arguments = others | {"x": self.x, "known": self.known, "groups": self.groups}
        tables = {name: value for name, value in arguments.items() if hasattr(value, "iloc")}
        for first, other in combinations(tables, 2):
            check_same_rows(tables[first], tables[other], other, first)

    def index(self, count: int | None, y: ArrayLike = None) -> Any:
        """The labels of `count` cases, from the first pandas argument that has them."""
        tables = (part for part in (y, self.x, self.known, self.groups) if hasattr(part, "iloc"))
        return next((table.index for table in tables if len(table) == count), None)


@dataclass(frozen=True)
class Layout:
    """The form of the rows seen so far."""

    columns: dict[str, Labels | None] = field(default_factory=dict)
    """The labels of the columns of "y", "x" and "known", where they had any."""
    step: str | None = None
    """The call, "fit" or "calibrate", whose contexts and samples later calls must match. None if any will do."""
    context_dim: int | None = None
    members: int = 0
    """How many of a case's samples are scored: no more than the calibration rows have. 0 if they have none."""
    dtype: torch.dtype | None = None
    device: torch.device | None = None

    def after(self, step: str | None, rows: Rows) -> "Layout":
        x = rows.cases.x
        samples = rows.cases.samples if step == "calibrate" else None
        return replace(
            self,
            step=step,
            context_dim=None if x is None else x.shape[1],
            members=0 if samples is None else len(samples),
            dtype=rows.y.dtype,
            device=rows.y.device,
        )

    def labelled(self, problem: "Problem", y: ArrayLike, given: Given) -> "Layout":
        """With the labels of these tables, where the problem and the earlier rows gave none."""
        columns = {
            "y": problem.scenario_names or self.columns.get("y") or _labels(y),
            "x": self.columns.get("x") or _labels(given.x),
            "known": problem.known_names or self.columns.get("known") or _labels(given.known),
        }
        return replace(self, columns=columns)  # type: ignore[arg-type]

    def names(self, table: str) -> list[str] | None:
        """The labels of a table's columns, if they are text."""
        labels = self.columns.get(table)
        return labels if labels and all(isinstance(label, str) for label in labels) else None  # type: ignore[return-value]

    def read_scenarios(self, y: ArrayLike, width: int | None, device: torch.device | None) -> Tensor:
        return as_rows(self.aligned(y, "y"), "y", width=width, columns=self.names("y"), device=device).detach()

    def read_rows(self, problem: "Problem", y: ArrayLike, given: Given, width: int | None = None) -> Rows:
        """Copies of the user's rows. Scenarios that are no tensor go to the layout's device."""
        given.check_same_rows(y=y)
        device = None if isinstance(y, Tensor) else self.device
        scenarios = self.read_scenarios(y, problem.scenario_dim or width, device).clone()
        like_y = replace(self, dtype=scenarios.dtype, device=scenarios.device)
        cases = like_y.read_cases(problem, given, len(scenarios), "y")
        if cases.samples is not None and cases.samples.shape[2] != scenarios.shape[1]:
            raise ValueError(f"samples has {cases.samples.shape[2]} columns but y has {scenarios.shape[1]}.")
        copies = {name: value.clone() for name, value in vars(cases).items() if isinstance(value, Tensor)}
        return Rows(scenarios, rounding_of(y), replace(cases, labels=None, **copies))  # type: ignore[arg-type]

    def read_cases(self, problem: "Problem", given: Given, count: int | None = None, counted: str = "z") -> Cases:
        """`count` is the number of rows in the argument called `counted`, if another argument has fixed it."""
        self._check_given(given)
        problem.check_known(given.known)
        given.check_same_rows()
        x = self._read_contexts(given.x)
        known = self._read_known(problem, given.known)
        samples = self._read_samples(problem, given.samples)
        by_case = {"x": x, "known": known, "samples": None if samples is None else samples[0]}
        for name, part in by_case.items():
            if part is None:
                continue
            if count not in (None, len(part)):
                raise ValueError(f"{name} has {len(part)} rows but {counted} has {count}. Give one for each case.")
            count = len(part)
            counted = name
        groups = None if given.groups is None else read_groups(given.groups, count)
        if count is None and groups is not None and not _is_one_label(given.groups):
            count = len(groups)
        return Cases(
            count=count,
            x=x,
            known=known,
            samples=samples,
            sample_rounding=0.0 if samples is None else rounding_of(given.samples),
            groups=groups,
            labels=given.index(count),
        )

    def thinned(self, cases: Cases) -> Cases:
        """With as many samples as the calibration rows, since a score depends on their number."""
        if cases.samples is None or self.members in (0, len(cases.samples)):
            return cases
        if len(cases.samples) < self.members:
            warn(
                f"These cases have {len(cases.samples)} samples each, but the rule or monitor was calibrated with "
                f"{self.members}. Its risks, regret bounds and certificate may be too low.",
                remedy="Pass as many, or make it again from advice for cases with this number of samples.",
            )
        return replace(cases, samples=evenly_spread(cases.samples, self.members))

    def adopted(self, cases: Cases, other: "Layout") -> Cases:
        """Cases that were read in an `other` layout, as they would have been read in this one."""
        if other is self:
            return cases
        _check_needed("samples", cases.samples, self.members > 0)
        _check_needed("x", cases.x, self.context_dim is not None)
        if self.names("y") and other.names("y") not in (None, self.names("y")):
            raise ValueError("The policy was made for other columns of y, or another order of them. Use the same.")
        x = None if self.context_dim is None else self._reordered(cases.x, "x", other)
        if x is not None and x.shape[1] != self.context_dim:
            raise ValueError(f"The policy takes {self.context_dim} columns of x, but these cases have {x.shape[1]}.")
        samples = cases.samples if self.members else None
        return replace(cases, x=x, known=self._reordered(cases.known, "known", other), samples=samples)

    def _reordered(self, values: Tensor | None, table: str, other: "Layout") -> Tensor | None:
        own = self.columns.get(table)
        theirs = other.columns.get(table)
        if values is None or own is None or theirs is None or own == theirs:
            return values
        if missing := [label for label in own if label not in theirs]:
            raise ValueError(f"The policy needs the columns {missing[:8]} of {table}, which these cases lack.")
        return values[:, [theirs.index(label) for label in own]]

    def aligned(self, value: ArrayLike, table: str) -> ArrayLike:
        """A pandas object that has the table's labels in another order, put in the table's order."""
        labels = self.columns.get(table)
        if labels is None or not hasattr(value, "iloc"):
            return value
        own = list(value.columns if value.ndim == 2 else value.index)
        if own == labels or len(own) != len(labels) or len(set(own)) < len(own) or set(own) != set(labels):
            return value
        return value.loc[:, labels] if value.ndim == 2 else value.loc[labels]

    def _check_given(self, given: Given) -> None:
        if self.step == "calibrate":
            _check_at_every_step("samples", given.samples is not None, self.members > 0, self.step)
        if self.step == "calibrate" or (self.step == "fit" and given.samples is None):
            _check_at_every_step("x", given.x is not None, self.context_dim is not None, self.step)

    def _read_contexts(self, x: ArrayLike) -> Tensor | None:
        if x is None:
            return None
        width = self.context_dim if self.step else None
        contexts = as_rows(self.aligned(x, "x"), "x", width=width, columns=self.names("x"), device=self.device)
        return contexts.detach().to(self.dtype or contexts.dtype)

    def _read_known(self, problem: "Problem", known: ArrayLike) -> Tensor | None:
        if known is None:
            return None
        names = problem.known_names or self.names("known")
        table = self.aligned(known, "known")
        return as_rows(table, "known", width=problem.known_dim, columns=names, device=self.device).detach()

    def _read_samples(self, problem: "Problem", samples: ArrayLike) -> Tensor | None:
        if samples is None:
            return None
        if isinstance(samples, list | tuple):
            members = {f"member {number} of samples": member for number, member in enumerate(samples)}
            for name, member in members.items():
                check_same_rows(samples[0], member, name, "samples[0]")
            samples = [self.aligned(member, "y") for member in samples]
        draws = as_tensor(samples, "samples", columns=problem.scenario_names or self.names("y")).detach()
        if draws.ndim == 2 and problem.scenario_dim == 1:
            draws = draws[..., None]
        if draws.ndim != 3 or not draws.numel() or problem.scenario_dim not in (None, draws.shape[2]):
            raise ValueError(
                f"samples must have shape [draws, cases, {problem.scenario_dim or 'p'}], but has shape "
                f"{list(draws.shape)}. For one case, pass samples[:, None]."
            )
        return draws


def read_groups(groups: Any, rows: int | None, name: str = "groups") -> Labels:
    """One label for each of `rows` rows; a lone label serves them all."""
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    labels = [labels] * (rows or 1) if _is_one_label(labels) else list(labels)
    if not labels or rows not in (None, len(labels)):
        raise ValueError(f"{name} must give one label for each of the {rows} rows, but gives {len(labels)}.")
    for row, label in enumerate(labels):
        if not isinstance(label, Hashable) or label is None or str(label) in ("<NA>", "NaT") or label != label:
            raise ValueError(f"{name} has {label!r} in row {row} (counting from 0). Use a number or a text label.")
    return labels


def _is_one_label(groups: Any) -> bool:
    return not isinstance(groups, list | tuple | range) and not getattr(groups, "ndim", 0)


def _labels(table: ArrayLike) -> Labels | None:
    return table.columns.tolist() if hasattr(table, "iloc") and table.ndim == 2 else None


def _check_needed(name: str, values: Tensor | None, needed: bool) -> None:
    if needed and values is None:
        raise ValueError(f"The policy was made with {name}, which these cases lack. Pass {name} at every step.")


def _check_at_every_step(name: str, given: bool, earlier: bool, step: str) -> None:
    if earlier and not given:
        raise ValueError(f"{name} was given to {step} but is missing here. Pass {name} at every step, or at none.")
    if given and not earlier:
        raise ValueError(f"{name} is given here but was missing in {step}. Pass {name} at every step, or at none.")
