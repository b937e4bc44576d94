"""A choice among listed decisions."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.arguments import check_count
from ..core.diagnostics import InfeasibleDecisionError
from ..data.cases import EPS
from ..data.columns import as_text, column_labels, in_order, is_frame, row_labels
from ..data.conversion import ArrayLike, as_rows, as_tensor, rounding_of, to_numpy
from ..data.labels import row_names, values_by_case
from ..margins.cells import MOST_CELLS, ThresholdCells
from ..margins.listed import Listed
from ..margins.nonlinear import Nonlinear
from ..margins.route import Route
from ..programs.affine import ListedProgram
from ..programs.base import Program
from ..programs.costs import LinearCosts, ProbedForm
from ..programs.objective import ObjectiveProgram
from ..programs.ties import match
from .base import Problem
from .names import describe


class FiniteProblem(Problem):
    """Choose one of `decisions`, `[V, d]`, to minimise `objective(z, y)`, which is `y . z` by default.

    `objective` is a torch function that broadcasts over the leading axes of `z`, `[..., d]`, and `y`, `[..., p]`.
    Its regrets are exact. Nothing can be proved about the margins of an arbitrary function, so their lower end is
    zero, and `p` and `e` read 1, unless you state one of `affine`, `thresholds` and `lipschitz`.

    Args:
        decisions: `[V, d]`, all the feasible decisions.
        objective: the cost of a decision in a scenario, as described above.
        maximize: whether a higher objective is better.
        names: the names of a decision's d entries. A table's columns serve by default.
        labels: the names of the V decisions. A table's index serves by default.
        scenario_dim: p, for an `affine` objective whose scenarios are not as long as its decisions.
        affine: the objective is affine in y. Margins are then exact.
        thresholds: for each entry of y, the value or values between which the objective is constant. Margins are
            then exact.
        certain: named entries whose cost for each unit never changes, with that cost. A scenario then holds the costs
            of the other entries. A column of fixed costs is `certain={"fixed": 1}`.
        lipschitz: no decision's objective changes by more than this times the distance that y moves.

    >>> problem = FiniteProblem([[1, 0], [0, 1]], names=["bus", "train"])
    >>> problem.label(problem.solve([30, 25]))
    'train'
    """

    has_margins = True

    def __init__(
        self,
        decisions: ArrayLike,
        *,
        objective: Callable[[Tensor, Tensor], Tensor] | None = None,
        maximize: bool = False,
        names: Sequence[str] | None = None,
        labels: Sequence[str] | None = None,
        scenario_dim: int | None = None,
        affine: bool = False,
        thresholds: Any = None,
        lipschitz: float | None = None,
        certain: Mapping[str, float] | None = None,
    ) -> None:
        decisions = values_by_case(decisions)
        decisions = _following(decisions, "decisions", names)
        labels = _following(labels, "labels", row_labels(decisions))
        thresholds = _following(thresholds, "thresholds", decisions.columns if is_frame(decisions) else names, axis=0)
        listed = as_rows(decisions, "decisions").detach()
        count, dim = listed.shape
        if names is not None and labels is None and len(names) == count != dim:
            labels = names
            names = None
        if hasattr(decisions, "columns"):
            names = as_text(column_labels(decisions)) if names is None else names
            labels = row_names(decisions) if labels is None else labels
        if labels is not None and len(labels) != count:
            raise ValueError(f"labels must name each of the {count} decisions, but has {len(labels)} entries.")
        if objective is not None and not callable(objective):
            raise ValueError("objective must be a torch function objective(z, y) that broadcasts.")
        if lipschitz is not None and not 0 < lipschitz < math.inf:
            raise ValueError(f"lipschitz must be positive and finite, not {lipschitz!r}.")
        self._thresholds = None if thresholds is None else _read_thresholds(thresholds)
        if scenario_dim is not None and objective is not None:
            scenario_dim = check_count(scenario_dim, "scenario_dim")
        elif objective is None or affine:
            scenario_dim = dim
        else:
            scenario_dim = len(self._thresholds) if self._thresholds else None
        super().__init__(dim, scenario_dim, maximize, names)
        self.labels = None if labels is None else [str(label) for label in labels]
        self.scenario_names = self.names if objective is None else None
        self.continuous = objective is None or affine or lipschitz is not None
        self._listed = listed.clone()
        self._listed_rounding = rounding_of(decisions)
        self._function = objective
        self._affine = affine
        self._lipschitz = lipschitz
        self._certain = {str(name): float(cost) for name, cost in (certain or {}).items()}
        self._costs = LinearCosts.plain(dim, self.maximize)
        if self._certain:
            self._take_as_certain(self._certain)

    @property
    def always_feasible(self) -> bool:
        """An objective of the user's may be infinite, unless it is affine."""
        return self._function is None or self._affine

    @property
    def vertices(self) -> Tensor:
        """The decisions, in the order given."""
        return self._listed.clone()

    def label(self, z: ArrayLike) -> str:
        point = as_tensor(z, "z", columns=self.names)
        return self._labels_of(point.reshape(1, -1), rounding_of(z))[0]

    def labels_of(self, points: Tensor) -> list[str]:
        return self._labels_of(points, rounding_of(points))

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "kind": "FiniteProblem",
            "own_code": type(self) is not FiniteProblem or self._function is not None,
            "listed": {
                "decisions": self._listed.cpu(),
                "unit": self._listed_rounding,
                "labels": self.labels,
                "has_objective": self._function is not None,
                "affine": bool(self._affine),
                "lipschitz": None if self._lipschitz is None else float(self._lipschitz),
                "thresholds": None if self._thresholds is None else [part.tolist() for part in self._thresholds],
                **({"certain": self._certain} if self._certain else {}),
            },
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "FiniteProblem":
        """The problem that gave this `get_state()`, unless it has an objective of the user's own."""
        listed = state["listed"]
        problem = cls(
            listed["decisions"],
            maximize=state["maximize"],
            names=state["names"],
            labels=listed["labels"],
            certain=listed.get("certain"),
        )
        problem._listed_rounding = listed["unit"]
        return problem

    def _take_as_certain(self, certain: dict[str, float]) -> None:
        names = self.names or []
        if self._function is not None:
            raise ValueError("certain is for the objective y . z. Put the certain costs into your own objective.")
        if not set(certain) < set(names) or not all(map(math.isfinite, certain.values())):
            raise ValueError(f"certain must give finite costs to some, but not all, of the names {names[:8]}.")
        uncertain = [entry for entry, name in enumerate(names) if name not in certain]
        cost = self._costs.cost.new_tensor([certain.get(name, 0.0) for name in names])
        self._costs = LinearCosts(cost, torch.ones_like(cost).diag()[:, uncertain], maximize=self.maximize)
        self.scenario_names = [names[entry] for entry in uncertain]
        self.scenario_dim = len(uncertain)

    def _labels_of(self, points: Tensor, rounding: float) -> list[str]:
        rows = to_numpy(points)
        if self.labels is None:
            return [describe(row, self.names) for row in rows]
        given = self.read_decisions(points, self._listed.device)[0].double()
        index, same = match(given, self._listed.double(), rounding, self._listed_rounding)
        return [
            self.labels[place] if listed else describe(row, self.names)
            for row, place, listed in zip(rows, index.tolist(), same.tolist(), strict=True)
        ]

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        listed = self._listed.to(z)
        index, same = match(z, listed, max(rounding, 8 * EPS), self._listed_rounding)
        if not same.all():
            row = int((~same).nonzero()[0, 0])
            raise InfeasibleDecisionError(
                row,
                f"{z[row].tolist()[:12]} is not among the problem's decisions. Pass one, or add it to the list.",
            )
        return listed[index]

    def _is_exact(self, points: Tensor) -> Tensor:
        return super()._is_exact(points) | (self._listed_rounding <= EPS)

    def _compile(self, device: torch.device) -> Program:
        points = self._listed.to(device, torch.float64)
        if self._function is None:
            form = self._costs.form
            return ListedProgram(form, points, form(points, self._listed_rounding))
        objective = partial(_evaluate, self._function, -1.0 if self.maximize else 1.0)
        if self._affine:
            probed = ProbedForm(objective, self.scenario_dim or 0)
            if not probed.is_affine(points):
                raise ValueError("objective is not affine in y. Leave affine off, or correct the objective.")
            return ListedProgram(probed.form, points, probed.form(points, EPS))
        return ObjectiveProgram(objective, self.dim, points)

    def _margin_route(self, program: Program, device: torch.device) -> Route:
        if isinstance(program, ListedProgram):
            return Listed(program)
        cells = None if self._thresholds is None else ThresholdCells([values.to(device) for values in self._thresholds])
        return Nonlinear(cast(ObjectiveProgram, program), self._lipschitz and 2 * self._lipschitz, cells)


def _following(value: Any, argument: str, labels: Any, axis: int = -1) -> Any:
    """`value` in the order of `labels`, if it has these very ones along `axis`. Other labels say nothing about them."""
    own = column_labels(value) if axis else row_labels(value)
    if labels is None or own is None or sorted(map(str, own)) != sorted(map(str, labels)):
        return value
    return in_order(value, argument, [str(label) for label in labels], axis)


def _evaluate(function: Callable[[Tensor, Tensor], Tensor], sign: float, z: Tensor, y: Tensor) -> Tensor:
    """The user's objective on arguments with the same leading axes, so that it need not align them itself."""
    batch = torch.broadcast_shapes(z.shape[:-1], y.shape[:-1])
    z = z.expand(*batch, -1)
    y = y.expand(*batch, -1)
    try:
        value = function(z, y)
    except RuntimeError as error:
        if "float" not in str(error).lower():
            raise
        with _InFloat64():
            value = function(z, y)
    if not isinstance(value, Tensor) or value.shape != batch:
        raise ValueError(
            f"objective must return a tensor of shape {list(batch)} for z of shape {list(z.shape)} and y of shape "
            f"{list(y.shape)}, but returned {getattr(value, 'shape', type(value))}. Reduce over the last axis only."
        )
    if value.isnan().any():
        place = tuple(value.isnan().nonzero()[0].tolist())
        raise ValueError(f"objective is NaN at z={z[place].tolist()}, y={y[place].tolist()}. Define it for every y.")
    return sign * value.double()


class _InFloat64(TorchFunctionMode):
    """Widens the float32 weights in a user's objective. Narrowing the scenarios would turn regrets into ties."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = self._widened(args)
        kwargs = {name: self._widened(value) for name, value in (kwargs or {}).items()}
        return self._widened(function(*args, **kwargs))

    def _widened(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._widened, value))
        return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value


def _read_thresholds(thresholds: Any) -> list[Tensor]:
    values = [as_tensor(entry, "thresholds", device="cpu").double().reshape(-1).unique() for entry in thresholds]
    if math.prod(len(entry) + 1 for entry in values) > MOST_CELLS:
        raise ValueError(f"thresholds make more than {MOST_CELLS} cells. Leave them out; mc and calibrated need none.")
    return values
