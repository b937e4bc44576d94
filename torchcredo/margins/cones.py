"""The edges that leave a vertex are the extreme rays of its cone of feasible directions."""

import numpy as np

TOLERANCE = 1e-11
"""Below this, a product of unit vectors is zero."""


class Work:
    """A budget of arithmetic, so that giving up does not depend on the clock."""

    def __init__(self, budget: float) -> None:
        self.left = budget

    def spend(self, amount: float) -> None:
        self.left -= amount
        if self.left < 0:
            raise OutOfWork


class OutOfWork(Exception):
    pass


def extreme_rays(rows: np.ndarray, work: Work, tolerance: float = TOLERANCE) -> np.ndarray | None:
    """The unit extreme rays of `{d: rows @ d <= 0}`, by double description. None if the cone holds a line.

    `rows` has unit length. With as many rows as dimensions this is one matrix inverse.
    """
    count, dim = rows.shape
    if dim == 0:
        return np.zeros((0, 0))
    if count < dim:
        return None
    from scipy.linalg import qr

    work.spend(count * dim * dim)
    triangle, order = qr(rows.T, mode="r", pivoting=True, check_finite=False)
    if abs(triangle[dim - 1, dim - 1]) <= tolerance:
        return None
    rays = _unit(-np.linalg.inv(rows[order[:dim]]).T)
    tight = 1 - np.eye(dim, dtype=np.float32)
    rest = rows[order[dim:]]
    while len(rest) and len(rays):
        products = rays @ rest.T
        above = products > tolerance
        below = products < -tolerance
        # The row that makes the fewest new rays goes next.
        pick = int((above.sum(0) * (below.sum(0) - 1)).argmin())
        work.spend(products.size * dim)
        first, second = _adjacent(tight, above[:, pick].nonzero()[0], below[:, pick].nonzero()[0], dim, work)
        product = products[:, pick, None]
        keep = ~above[:, pick]
        rays = np.vstack([rays[keep], _unit(product[first] * rays[second] - product[second] * rays[first])])
        on_row = np.concatenate([~below[keep, pick], np.ones(len(first), dtype=bool)])
        tight = np.column_stack([np.vstack([tight[keep], tight[first] * tight[second]]), on_row])
        rest = np.delete(rest, pick, axis=0)
    return rays


def _adjacent(
    tight: np.ndarray, above: np.ndarray, below: np.ndarray, dim: int, work: Work
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rays, one from each side, that span a face: no third ray is tight wherever both are."""
    work.spend(len(above) * len(below) * (tight.shape[1] + 200))
    first, second = (tight[above] @ tight[below].T >= dim - 2).nonzero()
    first = above[first]
    second = below[second]
    work.spend(len(first) * len(tight) * (tight.shape[1] + 20) / 4)
    alone = np.zeros(len(first), dtype=bool)
    loose = (1 - tight).T
    step = max(1, 2**21 // len(tight))
    for start in range(0, len(first), step):
        part = slice(start, start + step)
        alone[part] = ((tight[first[part]] * tight[second[part]]) @ loose == 0).sum(1) == 2
    return first[alone], second[alone]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
