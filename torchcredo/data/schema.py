"""Reading a user's rows and cases, and holding each call to the form of the earlier ones."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import warn, warn_once
from .cases import Cases, Index, Rows, evenly_spread
from .checks import check_caps, check_signs, check_unused
from .columns import ArrayLike, Names, as_pandas, as_text, column_labels, is_frame, is_numbering, is_pandas, row_labels
from .conversion import LabelledTensor, as_labelled, as_rows, as_tensor, rounding_of, to_numpy
from .encoding import Encoder
from .labels import (
    as_table,
    check_same_rows,
    first_copies,
    label_from_state,
    label_state,
    shared_labels,
    values_by_case,
    with_cases,
)

if TYPE_CHECKING:
    from ..problems import Problem

Labels = list[Hashable]

_UNLABELLED = frozenset({type(None), Tensor, np.ndarray})


@dataclass(frozen=True)
class Arguments:
    """The arguments that describe cases, as the user passed them."""

    x: ArrayLike = None
    known: ArrayLike = None
    samples: ArrayLike = None
    groups: Any = None
    censored: ArrayLike = None
    decisions: ArrayLike = None
    """One for each case. Only the labels of their rows are read here."""


@dataclass(frozen=True)
class Schema:
    """The form of the rows that a `Credo` or a model has seen, by which it reads later arguments."""

    columns: dict[str, Labels | None] = field(default_factory=dict)
    """The labels of the columns of "y", "x" and "known", and under "cases" of those that say which case a row is."""
    step: str | None = None
    """The call, "fit" or "calibrate", whose contexts and samples later calls must match. None if any will do."""
    p: int = 0
    """The entries of a scenario; 0 before there are rows."""
    q: int = 0
    """The entries of a context, as encoded; 0 without covariates."""
    members: int = 0
    """How many of a case's samples are scored: no more than the calibration rows have. 0 if they have none."""
    dtype: torch.dtype = torch.float64
    device: torch.device | None = None
    encoder: Encoder | None = None
    """How a frame of covariates becomes contexts. None if they first came as plain numbers."""

    def get_state(self) -> dict[str, Any]:
        """What a model keeps of it, as JSON values."""
        labels = {f"{name}_names": [*map(label_state, self.columns.get(name) or ())] or None for name in "xy"}
        state = {"p": self.p, "q": self.q, "dtype": str(self.dtype).removeprefix("torch."), **labels}
        return state if self.encoder is None else state | {"encoder": self.encoder.get_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Schema":
        columns = {name: [*map(label_from_state, state.get(f"{name}_names") or ())] or None for name in "xy"}
        encoder = Encoder.from_state(state["encoder"]) if "encoder" in state else None
        return cls(columns, "fit", state["p"], state["q"], dtype=getattr(torch, state["dtype"]), encoder=encoder)

    def named_like(self, other: "Schema") -> "Schema":
        """For a model: with the labels of `y` and `x`, and the encoder, of another schema."""
        return replace(self, columns={name: other.columns.get(name) for name in "xy"}, encoder=other.encoder)

    def after(self, step: str | None, rows: Rows) -> "Schema":
        x = rows.cases.x
        samples = rows.cases.samples if step == "calibrate" else None
        return replace(
            self,
            step=step,
            p=rows.y.shape[1],
            q=0 if x is None else x.shape[1],
            members=0 if samples is None else len(samples),
            dtype=rows.y.dtype,
            device=rows.y.device,
        )

    def labelled(self, problem: "Problem | None", y: ArrayLike, given: Arguments) -> "Schema":
        """With the labels and the encoding of these tables, where the problem and the earlier rows gave none."""
        names = getattr(problem, "scenario_names", None) or self.columns.get("y")
        y = values_by_case(y, names, self.columns.get("cases"))
        x = as_pandas(given.x)
        known_names = getattr(problem, "known_names", None) or self.columns.get("known")
        columns = {
            "y": names or _labels(y) or _labels(as_labelled(given.samples, "samples"), ndim=3),
            "x": self.columns.get("x") or _labels(x),
            "known": known_names or _labels(values_by_case(given.known)),
        }
        if keys := self.columns.get("cases") or (is_frame(y) and as_text(y.index.names)):
            columns["cases"] = keys
        encoder = self.encoder
        if encoder is None and is_pandas(x) and len(x) and not self.columns.get("x") and not self.q:
            encoder = Encoder.of(x)
        return replace(self, columns=columns, encoder=encoder)

    def names(self, table: str) -> list[str] | None:
        """The labels of a table's columns, if they are text."""
        return as_text(self.columns.get(table))

    def read_outcomes(self, y: ArrayLike, censored: ArrayLike = None, width: int | None = None) -> Rows:
        """Scenarios alone, with their labels. Those that are no tensor go to the schema's device.

        A censored entry may be NaN. It is then given the largest value of its column, or 0.
        """
        names = self.columns.get("y")
        table = self._values([y] if isinstance(y, int | float) else y, names, width)
        check_unused(table, names, "y")
        device = None if isinstance(y, Tensor) else self.device
        scenarios = as_rows(table, "y", width=width, columns=names, device=device, gaps=censored is not None).detach()
        mask = None
        if censored is not None:
            mask = self._read_mask(censored, table, scenarios)
            largest = scenarios.nan_to_num(-torch.inf, -torch.inf, -torch.inf).amax(0).nan_to_num(neginf=0.0)
            scenarios = as_tensor(torch.where(mask & ~scenarios.isfinite(), largest, scenarios), "y")
        cases = Cases(len(scenarios), labels=row_labels(table))
        return Rows(scenarios.clone(), rounding_of(y), cases, mask if mask is not None and mask.any() else None)

    def read_rows(self, problem: "Problem", y: ArrayLike, given: Arguments, width: int | None = None) -> Rows:
        """Copies of the user's rows, after the checks on what they seem to mean."""
        width = problem.scenario_dim or width
        with warn_once():
            rows = self.read_outcomes(y, given.censored, width)
            like_y = replace(self, p=rows.y.shape[1], dtype=rows.y.dtype, device=rows.y.device)
            table = self._values(y, self.columns.get("y"), width)
            cases = like_y.read_cases(problem, given, len(rows), "y", beside=(y, table))
            if cases.samples is not None and cases.samples.shape[2] != rows.y.shape[1]:
                raise ValueError(f"samples has {cases.samples.shape[2]} columns but y has {rows.y.shape[1]}.")
            seen = rows.y if rows.censored is None else rows.y.masked_fill(rows.censored, torch.nan)
            check_caps(to_numpy(seen), self.columns.get("y"), "y")
            check_signs(rows.y, problem.file_costs, problem.scenario_names, "y")
            check_signs(cases.known, problem.file_known, problem.known_names, "known")
        copies = {name: value.clone() for name, value in vars(cases).items() if isinstance(value, Tensor)}
        return replace(rows, cases=replace(cases, **copies))  # type: ignore[arg-type]

    def read_cases(
        self,
        problem: "Problem",
        given: Arguments,
        count: int | None = None,
        counted: str = "z",
        beside: tuple[ArrayLike, ArrayLike] = (None, None),
    ) -> Cases:
        """`count` is the number of rows in the argument called `counted`, if another argument has fixed it.

        `beside` is that argument, as it was given and as it is labelled by its cases.
        """
        self._check_given(given)
        problem.check_known(given.known)
        tables = {counted: beside}
        sizes = {}
        x = covariates = known = samples = groups = None
        if given.x is not None:
            tables["x"] = given.x, (table := self._covariates(given.x))
            x, covariates = self._encoded(table, self.device)
            x = x.detach().to(self.dtype if self.p else x.dtype)
            sizes["x"] = len(x)
        if given.known is not None:
            names = problem.known_names or self.columns.get("known")
            tables["known"] = given.known, (table := self._values(given.known, names, problem.known_dim))
            known = as_rows(table, "known", width=problem.known_dim, columns=names, device=self.device).detach()
            sizes["known"] = len(known)
        if given.samples is not None:
            members = self._members(problem, given.samples)
            tables["samples"] = members, members
            samples = self._read_samples(problem, members)
            sizes["samples"] = samples.shape[1]
        for name, size in sizes.items():
            if count not in (None, size):
                raise ValueError(f"{name} has {size} rows but {counted} has {count}. Give one for each case.")
            count = size
            counted = name
        if given.groups is not None:
            column = as_pandas(given.groups)
            groups = read_groups(column, count)
            count = count if _is_one_label(column) else len(groups)
            tables["groups"] = column, column
        if given.decisions is not None and is_frame(as_pandas(given.decisions)):
            tables["decisions"] = given.decisions, values_by_case(given.decisions, problem.names)
        labelled = {name: pair for name, pair in tables.items() if type(pair[1]) not in _UNLABELLED}
        return Cases(
            count=count,
            x=x,
            known=known,
            samples=samples,
            sample_rounding=0.0 if samples is None else rounding_of(given.samples),
            groups=groups,
            labels=shared_labels(labelled, count) if labelled else None,
            covariates=covariates,
        )

    def read_contexts(self, x: ArrayLike, device: torch.device) -> Tensor | None:
        """`[B, q]` for a model, with their dtype and their gradients."""
        if x is None and self.q:
            raise ValueError("The model was fitted with x, so it needs x here too. Pass x=...")
        if x is not None and self.p and not self.q:
            raise ValueError("The model was fitted without x, so it cannot use x. Leave x out, or fit(y, x=...).")
        return None if x is None else self._encoded(as_pandas(x, self.columns.get("x")), device)[0]

    def check_same_rows(self, y: ArrayLike, x: ArrayLike) -> None:
        """Hold a model's contexts to the rows of its scenarios."""
        table = self._values(y, self.columns.get("y"), self.p or None)
        shared_labels({"y": (y, table), "x": (x, self._covariates(x))})

    def table(self, x: Tensor) -> ArrayLike:
        """A copy of contexts as the frame that they came from, with its dtypes; as an array if they had no names."""
        values = to_numpy(x).copy()
        names = self.names("x")
        if self.encoder is not None and (names or not self.encoder.is_plain):
            return self.encoder.decode(values).rename(columns=str)
        if names is None:
            return values
        import pandas as pd

        return pd.DataFrame(values, columns=names)

    def as_given(self, x: Tensor | None) -> ArrayLike:
        """Contexts for a function of the user's: the tensor, or the frame if they were more than plain numbers."""
        return x if x is None or self.encoder is None or self.encoder.is_plain else self.table(x)

    def shown(self, cases: Cases) -> Any:
        """A frame of the covariates and known inputs as they were given, for a reader. None if there are none."""
        import pandas as pd

        parts = []
        for name, values, frame in (("x", cases.x, cases.covariates), ("known", cases.known, None)):
            if values is None:
                continue
            if frame is None:
                frame = pd.DataFrame(self.table(values) if name == "x" else to_numpy(values))
            labels = self.columns.get(name) or list(frame.columns)
            titles = [f"{name}[{label}]" for label in labels] if is_numbering(labels) else list(map(str, labels))
            parts.append(frame.set_axis(titles, axis=1).reset_index(drop=True))
        if not parts:
            return None
        table = pd.concat(parts, axis=1)
        table = table.loc[:, ~table.columns.duplicated()]
        return table if cases.labels is None else table.set_axis(cases.labels)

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

    def adopted(self, cases: Cases, other: "Schema") -> Cases:
        """Cases that were read in an `other` schema, as they would have been read in this one."""
        if other is self:
            return cases
        for name, needed in (("samples", self.members), ("x", self.q)):
            if needed and getattr(cases, name) is None:
                raise ValueError(f"The policy was made with {name}, which these cases lack. Pass {name} at every step.")
        if self.names("y") and other.names("y") not in (None, self.names("y")):
            raise ValueError("The policy was made for other columns of y, or another order of them. Use the same.")
        x = cases.x if self.q else None
        encoded = any(encoder is not None and not encoder.is_plain for encoder in (self.encoder, other.encoder))
        if x is not None and encoded and self.encoder != other.encoder:
            frame = other.table(x) if cases.covariates is None else cases.covariates
            x = self.read_contexts(frame, x.device).to(x.dtype)  # type: ignore[union-attr]
        else:
            x = self._reordered(x, "x", other)
        if x is not None and x.shape[1] != self.q:
            raise ValueError(f"The policy takes {self.q} columns of x, but these cases have {x.shape[1]}.")
        samples = cases.samples if self.members else None
        return replace(cases, x=x, known=self._reordered(cases.known, "known", other), samples=samples)

    def _reordered(self, values: Tensor | None, table: str, other: "Schema") -> Tensor | None:
        own = self.columns.get(table)
        theirs = other.columns.get(table)
        if values is None or own is None or theirs is None or own == theirs:
            return values
        if missing := [label for label in own if label not in theirs]:
            raise ValueError(f"The policy needs the columns {missing[:8]} of {table}, which these cases lack.")
        return values[:, [theirs.index(label) for label in own]]

    def _check_given(self, given: Arguments) -> None:
        if self.step == "calibrate":
            _check_at_every_step("samples", given.samples is not None, self.members > 0, self.step)
        if self.step == "calibrate" or (self.step == "fit" and given.samples is None):
            _check_at_every_step("x", given.x is not None, self.q > 0, self.step)

    def _values(self, table: ArrayLike, names: Names | None, width: int | None) -> ArrayLike:
        if type(table) in _UNLABELLED:
            return table
        return as_table(values_by_case(table, names, self.columns.get("cases")), width)

    def _encoded(self, x: ArrayLike, device: torch.device | None) -> tuple[Tensor, Any]:
        """The contexts `[B, q]`, and the frame that they were encoded from, if any. A tensor is encoded already."""
        encoder = self.encoder
        frame = None
        if encoder is not None and not isinstance(x, Tensor) and (is_pandas(x) or not encoder.is_plain):
            frame = encoder.select(x)
            x = encoder.encode_selected(frame)
        width = self.q if self.step and self.q else None
        return as_rows(x, "x", width=width, columns=self.columns.get("x"), device=device), frame

    def _covariates(self, x: ArrayLike) -> ArrayLike:
        names = self.columns.get("x")
        if type(x) in _UNLABELLED or not is_pandas(x := as_pandas(x, names)):
            return x
        x = as_table(x, len(self.encoder.covariates) if self.encoder else self.q or None)
        only_numbers = self.encoder is not None and self.encoder.is_plain and x.shape[1] == len(self.encoder.covariates)
        if only_numbers and "cases" not in self.columns:
            return x
        return with_cases(x, self.columns.get("cases"), covariates=as_text(names) or list(x.columns))

    def _members(self, problem: "Problem", samples: ArrayLike) -> ArrayLike:
        """The samples with their labels. If a scenario is one number they may be `[K, B]`, with cases for columns."""
        if type(samples) in _UNLABELLED:
            return samples
        if hasattr(samples, "coords") and getattr(samples, "ndim", 0) == 2 and problem.scenario_dim == 1:
            samples = samples.expand_dims("entry", -1)
        first = as_pandas(samples[0] if isinstance(samples, list | tuple) and samples else None)
        flat = getattr(samples, "ndim", None) == 2 or is_frame(as_pandas(samples)) or getattr(first, "ndim", 0) == 1
        if not flat or problem.scenario_dim != 1:
            return as_labelled(samples, "samples", problem.scenario_names or self.columns.get("y"))
        if is_pandas(first):
            return as_labelled([as_table(as_pandas(member), 1) for member in samples], "samples")
        draws = as_tensor(samples, "samples")
        return LabelledTensor.of(draws[..., None], samples.columns if is_frame(samples) else None, None)

    def _read_samples(self, problem: "Problem", samples: ArrayLike) -> Tensor:
        draws = as_tensor(samples, "samples", columns=problem.scenario_names or self.columns.get("y")).detach()
        if draws.ndim == 2 and problem.scenario_dim == 1:
            draws = draws[..., None]
        if draws.ndim != 3 or not draws.numel() or problem.scenario_dim not in (None, draws.shape[2]):
            raise ValueError(
                f"samples must have shape [draws, cases, {problem.scenario_dim or 'p'}], but has shape "
                f"{list(draws.shape)}. For one case, pass samples[:, None]."
            )
        if self.step is None:
            check_signs(draws[:100, :10], problem.file_costs, problem.scenario_names, "samples")
        return draws

    def _read_mask(self, censored: ArrayLike, y: ArrayLike, scenarios: Tensor) -> Tensor:
        """`[n, p]`, from a flag for each row or for each entry."""
        count, width = scenarios.shape
        names = self.columns.get("y")
        table = values_by_case(censored, names, self.columns.get("cases"))
        if np.ndim(table) == 0:
            table = [table] * count
        by_entry = np.shape(table)[-1] == width > 1 and (np.ndim(table) == 2 or count == 1)
        table = as_table(table, width if by_entry else 1)
        flags = as_rows(table, "censored", width=width if by_entry else 1, columns=names if by_entry else None)
        if len(flags) != count or ((flags != 0) & (flags != 1)).any():
            raise ValueError(f"censored must be True or False for each row of y, [{count}], or each entry of it.")
        check_same_rows(y, table, "censored")
        return flags.to(scenarios.device, torch.bool).expand(count, width).clone()


class TrainingRows(NamedTuple):
    """What a model is fitted on: scenarios `[n, p]`, and their contexts `[n, q]` if there are any."""

    schema: Schema
    y: Tensor
    x: Tensor | None

    @classmethod
    def read(cls, y: ArrayLike, x: ArrayLike, device: torch.device) -> "TrainingRows":
        """From the arguments of a model's `fit`. Unless `y` is a tensor, the rows go to `device`."""
        schema = Schema(device=device).labelled(None, y, Arguments(x))
        rows = schema.read_outcomes(y)
        contexts = schema.read_contexts(x, rows.y.device)
        count, p = rows.y.shape
        form = Schema(step="fit", p=p, dtype=rows.y.dtype).named_like(schema)
        if contexts is None:
            return cls(form, rows.y, None)
        if len(contexts) != count:
            raise ValueError(f"y has {count} rows but x has {len(contexts)}; give one context for each scenario.")
        schema.check_same_rows(y, x)
        return cls(replace(form, q=contexts.shape[1]), rows.y, contexts.detach())


def fresh_rows(rows: Rows) -> Index:
    """Those that are no copies of earlier rows with the same label."""
    cases = rows.cases
    if cases.labels is None or cases.labels.is_unique:
        return slice(None)
    import pandas as pd

    values = np.hstack([to_numpy(part) for part in (rows.y, cases.x, cases.known) if part is not None])
    frame = pd.DataFrame(values, cases.labels).assign(group=list(map(str, cases.groups or [""] * len(rows))))
    return torch.from_numpy(np.flatnonzero(first_copies(frame))).to(rows.y.device)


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


def _labels(table: ArrayLike, ndim: int = 2) -> Labels | None:
    labels = column_labels(table) if getattr(table, "ndim", None) == ndim else None
    return None if labels is None else labels.tolist()


def _check_at_every_step(name: str, given: bool, earlier: bool, step: str) -> None:
    if earlier and not given:
        raise ValueError(f"{name} was given to {step} but is missing here. Pass {name} at every step, or at none.")
    if given and not earlier:
        raise ValueError(f"{name} is given here but was missing in {step}. Pass {name} at every step, or at none.")
