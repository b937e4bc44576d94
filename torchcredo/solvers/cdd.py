"""Vertex enumeration by cddlib, in floating point. Its list may be short, so the caller must confirm it."""

import math

import numpy as np

_MOST_POSSIBLE = 25_000


def cdd_points(A: np.ndarray, b: np.ndarray, E: np.ndarray, e: np.ndarray, dim: int) -> np.ndarray:
    """What cdd takes for the vertices of `{z: A z <= b, E z = e}`, a set of dimension at most `dim`.

    cdd cannot be interrupted, so it is called only when the upper bound theorem limits its work.
    """
    nothing = np.zeros((0, A.shape[1]))
    if len(A) < max(dim, 1) or _most_vertices(len(A) + 1, dim) > _MOST_POSSIBLE or len(A) > 2000:
        return nothing
    import cdd

    rows = np.column_stack([np.concatenate([e, b]), -np.vstack([E, A])])
    try:
        matrix = cdd.matrix_from_array(rows.tolist(), lin_set=range(len(E)), rep_type=cdd.RepType.INEQUALITY)
        found = np.array(cdd.copy_generators(cdd.polyhedron_from_matrix(matrix)).array)
    except RuntimeError:
        return nothing
    return found[found[:, 0] == 1, 1:] if found.size else nothing


def _most_vertices(facets: int, dim: int) -> int:
    half = dim // 2
    rest = (dim + 1) // 2
    return math.comb(facets - rest, half) + math.comb(facets - half - 1, rest - 1) if dim else 1
