"""A user's cvxpy problem, checked and copied into a `Model`. The user's own objects are only read."""

from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import torch

from ...programs.conic.model import Model, Promise, Substitutes, plain_leaf, substituted

_STRUCTURES: tuple[Promise, ...] = ("PSD", "NSD", "symmetric")


def read_model(problem: Any, variable: Any, parameter: Any, known: Any) -> Model:
    """The arguments are `ConvexProgram`'s."""
    import cvxpy as cp

    if not isinstance(problem, cp.Problem):
        raise ValueError("ConvexProgram takes a cvxpy Problem, then its decision Variable, then its Parameter.")
    decisions = _listed(variable, cp.Variable, "variable", problem.variables())
    uncertain = _listed(parameter, cp.Parameter, "parameter", problem.parameters())
    given = [] if known is None else _listed(known, cp.Parameter, "known", problem.parameters(), may_be_empty=True)
    inputs = [*uncertain, *given]
    _check_leaves(problem, decisions, inputs)

    # Scenarios are searched in every direction, so a declared property is kept only if convexity rests on it.
    model = _copy(problem, decisions, inputs, len(uncertain), [_declared(leaf) for leaf in inputs])
    _check_convex(model)
    for place in [place for place, promise in enumerate(model.promises) if promise]:
        fewer = [None if other == place else promise for other, promise in enumerate(model.promises)]
        with suppress(ValueError):
            freer = _copy(problem, decisions, inputs, len(uncertain), fewer)
            _check_convex(freer)
            model = freer
    return model


def own_values(given: Any) -> torch.Tensor | None:
    """The values that some parameters hold, joined, with 0 where there is none. None if no parameter has one."""
    from scipy import sparse

    leaves = [] if given is None else _as_list(given)
    if all(_value_of(leaf) is None for leaf in leaves):
        return None
    values: list[Any] = [np.zeros(leaf.size) if _value_of(leaf) is None else _value_of(leaf) for leaf in leaves]
    parts = [np.ravel(value.toarray() if sparse.issparse(value) else value) for value in values]
    return torch.from_numpy(np.concatenate(parts).astype(np.float64))


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _listed(given: Any, kind: type, name: str, present: list[Any], *, may_be_empty: bool = False) -> list[Any]:
    leaves = _as_list(given)
    if not all(isinstance(leaf, kind) for leaf in leaves) or not (leaves or may_be_empty):
        raise ValueError(
            f"{name} must be a cvxpy {kind.__name__} or a list of them, not {given!r:.80}. A slice or another "
            "expression will not do: declare it on its own."
        )
    for leaf in leaves:
        if not any(leaf is other for other in present):
            raise ValueError(f"{name} holds {leaf.name()}, which is not in the problem. Pass those it was built on.")
    return leaves


def _check_leaves(problem: Any, decisions: list[Any], inputs: list[Any]) -> None:
    listed: set[int] = set()
    for leaf in [*decisions, *inputs]:
        if leaf.id in listed:
            raise ValueError(f"{leaf.name()} is listed twice. Give it once, in one role.")
        listed.add(leaf.id)
    for leaf in problem.parameters():
        if leaf.id not in listed and type(leaf).__name__ == "CallbackParam":
            raise ValueError(
                f"The parameter {leaf.name()} takes its value from a callback, which may follow the uncertain or known "
                "ones. Write it as an expression of them, list it in parameter or in known, or use a plain Parameter."
            )
        if leaf.id not in listed and _value_of(leaf) is None:
            raise ValueError(
                f"The parameter {leaf.name()} has no value. Give it one, or list it in parameter (if it is uncertain) "
                "or in known."
            )
    if any(leaf.is_complex() for leaf in [*problem.variables(), *problem.parameters(), *problem.constants()]):
        raise ValueError("Complex variables, parameters and constants are not supported. Split them into real parts.")


def _check_convex(model: Model) -> None:
    problem = model.relaxation()
    if not problem.is_dcp():
        raise ValueError("The problem is not convex by cvxpy's rules (DCP), so it is not DPP either. Rewrite it.")
    if not problem.is_dpp(quad_form_dpp="qp"):
        raise ValueError(
            "The problem is not DPP: a parameter may multiply only what holds no parameter, and may not divide. "
            "Make the product or the quotient the parameter, or rewrite the term."
        )


def _copy(
    problem: Any, decisions: list[Any], inputs: list[Any], uncertain_count: int, promises: list[Promise | None]
) -> Model:
    import cvxpy as cp

    originals = [*decisions, *(leaf for leaf in problem.variables() if not any(leaf is own for own in decisions))]
    variables = [plain_leaf(leaf) for leaf in originals]
    parameters = [plain_leaf(leaf, signed=promises[place] in ("nonneg", "nonpos")) for place, leaf in enumerate(inputs)]
    substitutes: Substitutes = {}
    for leaf in problem.parameters():
        if not any(leaf is listed for listed in inputs):
            substitutes[id(leaf)] = _declared_as(cp.Constant(deepcopy(_value_of(leaf))), _structure(leaf))
    for place, (leaf, plain) in enumerate(zip(inputs, parameters, strict=True)):
        substitutes[id(leaf)] = _declared_as(plain, promises[place])
    for leaf, plain in zip(originals, variables, strict=True):
        substitutes[id(leaf)] = _declared_as(plain, _structure(leaf))
    integer = [_marked(leaf, leaf.boolean_idx) | _marked(leaf, leaf.integer_idx) for leaf in originals]

    # Every source stays alive until all are copied, since `substitutes` knows them by their addresses.
    implied = [constraint for leaf in originals for constraint in _bounds_of(leaf)]
    rules: list[tuple[int | None, Any]] = []
    for number, constraint in enumerate(problem.constraints):
        copy = substituted(constraint, substitutes)
        if isinstance(copy, cp.FiniteSet):
            picks = cp.Variable((copy.size, copy.vec.size), nonneg=True)
            variables.append(picks)
            integer.append(np.ones(picks.size, dtype=bool))
            rules.append((number, cp.vec(copy.expre, order="C") == picks @ copy.vec))
            copy = cp.sum(picks, axis=1) == 1
        rules.append((number, copy))
    rules += [(None, substituted(constraint, substitutes)) for constraint in implied]
    for leaf, plain in zip(originals, variables, strict=False):
        rules += [(None, constraint) for constraint in _shape_constraints(leaf, plain)]

    maximize = isinstance(problem.objective, cp.Maximize)
    objective = substituted(problem.objective.expr, substitutes)
    constraints = [constraint for _, constraint in rules]
    used = {leaf.id for node in [objective, *constraints] for leaf in [*node.variables(), *node.parameters()]}
    if not used <= {leaf.id for leaf in [*variables, *parameters]}:
        raise ValueError(
            "The problem has an atom that keeps variables or parameters of its own, such as perspective or "
            "partial_optimize. Write it out with variables and constraints."
        )
    return Model(
        objective=-objective if maximize else objective,
        constraints=constraints,
        variables=variables,
        parameters=parameters,
        integer=np.concatenate(integer),
        decision_count=len(decisions),
        uncertain_count=uncertain_count,
        numbers=[number for number, _ in rules],
        promises=promises,
        maximize=maximize,
    )


def _value_of(parameter: Any) -> Any:
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def _declared(leaf: Any) -> Promise | None:
    if leaf.is_nonneg():
        return _structure(leaf) or "nonneg"
    return _structure(leaf) or ("nonpos" if leaf.is_nonpos() else None)


def _structure(leaf: Any) -> Promise | None:
    if leaf.attributes["diag"]:
        return "symmetric"
    return next((name for name in _STRUCTURES if leaf.attributes[name]), None)


def _declared_as(expression: Any, promise: Promise | None) -> Any:
    """Tells cvxpy's rules of convexity what an attribute told them."""
    from cvxpy.atoms.affine import wraps

    wrap = {"PSD": wraps.psd_wrap, "NSD": wraps.nsd_wrap, "symmetric": wraps.symmetric_wrap}.get(promise or "")
    return wrap(expression) if wrap and expression.ndim == 2 else expression


def _marked(leaf: Any, indices: Any) -> np.ndarray:
    """A mask, row by row, from cvxpy's indices of some of a leaf's entries."""
    mask = np.zeros(leaf.size, dtype=bool)
    if indices is not None and len(indices):
        mask[np.ravel_multi_index(indices, leaf.shape or (1,))] = True
    return mask


def _bounds_of(variable: Any) -> list[Any]:
    """Bounds and definiteness as constraints on the variable. A sign alone stays an attribute."""
    attributes = variable.attributes
    return variable.domain if attributes["bounds"] or attributes["PSD"] or attributes["NSD"] else []


def _shape_constraints(declared: Any, plain: Any) -> list[Any]:
    """What the other attributes of the variable `declared` demand, as constraints on `plain`."""
    import cvxpy as cp

    flat = cp.vec(plain, order="C")
    constraints = []
    if len(boolean := np.flatnonzero(_marked(declared, declared.boolean_idx))):
        constraints += [flat[boolean] >= 0, flat[boolean] <= 1]
    places = np.arange(declared.size).reshape(declared.shape)
    zero = np.zeros(0, dtype=int)
    if declared.attributes["diag"]:
        zero = places[~np.eye(len(places), dtype=bool)]
    elif declared.sparse_idx is not None:
        zero = np.flatnonzero(~_marked(declared, declared.sparse_idx))
    elif _structure(declared) and declared.shape[-1] > 1:
        mirrored = places.swapaxes(-1, -2)
        constraints.append(flat[places[places < mirrored]] == flat[mirrored[places < mirrored]])
    return [*constraints, flat[zero] == 0] if len(zero) else constraints
