"""A model as JSON values and tensors: a list of cvxpy's nodes, each with its kind, its arguments and its settings."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ...programs.conic.model import Model


def model_state(model: Model) -> dict[str, Any] | None:
    """None if the model holds something that cannot be built again from data, such as an atom of the user's."""
    import cvxpy as cp

    nodes: list[dict[str, Any]] = []
    places: dict[int, int] = {}

    def node_state(node: Any) -> dict[str, Any]:
        if isinstance(node, cp.Constant):
            arguments = [node.value]
        elif isinstance(node, cp.Variable | cp.Parameter):
            signs = {"nonneg": bool(node.is_nonneg()), "nonpos": bool(node.is_nonpos())}
            return {"kind": type(node).__name__, "arguments": encoded([node.shape, node.name()]), "signs": signs}
        elif type(node).__name__ == "AddExpression":
            arguments = [node.args]
        else:
            arguments = [*node.args, *(() if isinstance(node, cp.Constraint) else node.get_data() or ())]
        return {"kind": type(node).__name__, "arguments": encoded(arguments)}

    def encoded(value: Any) -> Any:
        if isinstance(value, cp.Expression | cp.Constraint):
            if id(value) not in places:
                nodes.append(node_state(value))
                places[id(value)] = len(nodes) - 1
            return {"node": places[id(value)]}
        if isinstance(value, list | range):
            return [encoded(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": encoded(list(value))}
        if isinstance(value, slice):
            return {"slice": encoded([value.start, value.stop, value.step])}
        if sparse.issparse(value):
            entries = sparse.coo_array(value)
            return {"sparse": encoded([(entries.data, entries.coords), entries.shape])}
        if isinstance(value, np.ndarray | np.generic) and not value.ndim:
            value = value.item()
        if isinstance(value, np.ndarray) or value in (math.inf, -math.inf):
            return torch.from_numpy(np.array(value))
        if not isinstance(value, bool | int | float | str | None):
            raise TypeError(f"{value!r} is no plain data.")
        return value

    try:
        state = {field.name: encoded(getattr(model, field.name)) for field in fields(model)} | {"nodes": nodes}
        again, own = model_from_state(state).compiled, model.compiled
    except (TypeError, ValueError, KeyError, AttributeError):
        return None
    inputs = np.random.default_rng(0).random((1, own.input_dim))
    return state if all(map(np.array_equal, again.instances(inputs), own.instances(inputs))) else None


def model_from_state(state: dict[str, Any]) -> Model:
    """Only cvxpy's own kinds of node are built, and only from plain data."""
    import cvxpy as cp

    kinds = {}
    waiting = [cp.Expression, cp.Constraint]
    for kind in waiting:
        waiting += kind.__subclasses__()
        if kind.__module__.startswith("cvxpy."):
            kinds[kind.__name__] = kind
    nodes: list[Any] = []

    def decoded(value: Any) -> Any:
        match value:
            case {"node": place}:
                return nodes[place]
            case {"tuple": items}:
                return tuple(decoded(items))
            case {"slice": ends}:
                return slice(*decoded(ends))
            case {"sparse": arguments}:
                return sparse.coo_array(*decoded(arguments))
            case list():
                return [decoded(item) for item in value]
            case torch.Tensor():
                return value.numpy()
        return value

    for node in state["nodes"]:
        nodes.append(kinds[node["kind"]](*decoded(node["arguments"]), **node.get("signs", {})))
    return Model(**{field.name: decoded(state[field.name]) for field in fields(Model)})
