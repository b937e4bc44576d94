"""The corners of a box that has been cut by half-spaces, by Qhull."""

import numpy as np

from .highs import own_scheduler

_THINNEST = 1e-9


def corners(normal: np.ndarray, offset: np.ndarray) -> np.ndarray | None:
    """The corners of `{u in [-1, 1]^p: normal @ u + offset >= 0}`: none if it has no interior, None on failure."""
    from scipy.spatial import HalfspaceIntersection, QhullError

    dim = normal.shape[1]
    length = np.linalg.norm(normal, axis=1)
    normal = np.vstack([normal / length[:, None], np.eye(dim), -np.eye(dim)])
    offset = np.concatenate([offset / length, np.ones(2 * dim)])
    if dim == 1:
        low = (-offset[normal[:, 0] > 0]).max()
        high = offset[normal[:, 0] < 0].min()
        return np.array([[low], [high]])[: 2 * int(high - low > _THINNEST)]
    centre = _deepest_point(normal, offset)
    if centre is None:
        return None
    if (normal @ centre + offset).min() <= _THINNEST:
        return np.zeros((0, dim))
    for options in ("Qx" if dim > 4 else "", "QJ"):
        try:
            found = HalfspaceIntersection(-np.column_stack([normal, offset]), centre, qhull_options=options)
        except QhullError:
            continue
        if np.isfinite(found.intersections).all():
            return found.intersections
    return None


def _deepest_point(normal: np.ndarray, offset: np.ndarray) -> np.ndarray | None:
    """The centre of the largest ball inside."""
    import highspy

    count = len(normal)
    width = normal.shape[1] + 1
    solver = highspy.Highs()
    for name, value in {"output_flag": False, "presolve": "off", "primal_feasibility_tolerance": 1e-10}.items():
        solver.setOptionValue(name, value)
    solver.addVars(width, np.full(width, -np.inf), np.full(width, np.inf))
    solver.changeColCost(width - 1, -1.0)
    values = np.column_stack([normal, -np.ones(count)]).ravel()
    starts = np.arange(count, dtype=np.int32) * width
    columns = np.tile(np.arange(width, dtype=np.int32), count)
    solver.addRows(count, -offset, np.full(count, np.inf), len(values), starts, columns, values)
    with own_scheduler():
        solver.run()
    return np.array(solver.getSolution().col_value[:-1]) if solver.getModelStatus().name == "kOptimal" else None
