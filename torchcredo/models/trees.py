"""A forest of scikit-learn's extra trees as plain tensors, which are saved without pickle and walked on any device."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..core.progress import track
from ..data.conversion import to_numpy

_LEVELS_PER_PASS = 4
"""How far all cases descend before those that have reached a leaf are set aside."""


class Trees(NamedTuple):
    """T trees whose N nodes are numbered through, and the training rows that each leaf holds."""

    roots: Tensor  # [T]
    feature: Tensor  # [N]: the column on which a node splits
    threshold: Tensor  # [N]
    children: Tensor  # [N, 2]: for values up to the threshold, and above it; a leaf is its own child
    first_member: Tensor  # [N]: where a leaf's rows start in `members`
    member_count: Tensor  # [N]
    members: Tensor  # [T n]: the training rows, leaf by leaf

    @classmethod
    def grow(
        cls, features: Tensor, targets: Tensor, subsamples: np.ndarray, *, leaf_size: int, tried: str | None, seed: int
    ) -> Self:
        """Fit T trees that predict `targets` `[n, m]` from `features` `[n, f]`.

        Tree t splits on the rows `subsamples[t]`, of which a leaf has at least `leaf_size`. Then all n fill its leaves.
        `tried` is how many features a split chooses among, as scikit-learn's `max_features`.
        """
        from sklearn.tree import ExtraTreeRegressor

        table = to_numpy(features).astype(np.float32)
        outputs = to_numpy(targets)
        random_state = np.random.RandomState(seed % 2**32)
        grown = []
        nodes = 0
        for index in track(range(len(subsamples)), "Fitting ForestModel"):
            tree = ExtraTreeRegressor(min_samples_leaf=leaf_size, max_features=tried, random_state=random_state)
            tree.fit(table[subsamples[index]], outputs[subsamples[index]])
            grown.append(_as_arrays(tree.tree_, tree.apply(table), first_node=nodes, first_member=index * len(table)))
            nodes += tree.tree_.node_count
        joined = {name: np.concatenate([arrays[name] for arrays in grown]) for name in cls._fields}
        return cls(**{name: torch.from_numpy(array).to(features.device) for name, array in joined.items()})

    def neighbours(self, features: Tensor, tree: Tensor, place: Tensor) -> Tensor:
        """Training rows `[K, B]` that share a leaf with the cases `features` `[B, f]`.

        Args:
            features: The cases.
            tree: `[K, B]` or `[K, 1]`: in which tree to look.
            place: The same shape, in [0, 1): which of the leaf's rows to take.
        """
        if len(tree) <= len(self.roots):
            leaves = self._leaves(features, self.roots[tree])
            starts = self.first_member.take(leaves)
            counts = self.member_count.take(leaves)
        else:
            leaves = self._leaves(features, self.roots[:, None])
            tree = tree.expand(-1, len(features))
            starts = self.first_member.take(leaves).gather(0, tree)
            counts = self.member_count.take(leaves).gather(0, tree)
        places = (place * counts).long().add_(starts)
        return self.members.index_select(0, places.flatten()).view(places.shape)

    def _leaves(self, features: Tensor, roots: Tensor) -> Tensor:
        """The leaf `[R, B]` that each case reaches from each of `roots`, `[R, B]` or `[R, 1]`."""
        cases, width = features.shape
        # The trees were grown on float32 values.
        values = features.float().flatten()
        children = self.children.flatten()
        nodes = roots.expand(-1, cases).flatten()
        row_starts = (width * torch.arange(cases, device=features.device)).repeat(len(roots))
        places = torch.arange(len(nodes), device=features.device)
        leaves = torch.empty_like(nodes)
        # No path is longer than there are nodes, even in a damaged file.
        for _ in range(len(self.feature)):
            for _ in range(_LEVELS_PER_PASS):
                tested = values.index_select(0, row_starts + self.feature.index_select(0, nodes))
                above = tested > self.threshold.index_select(0, nodes)
                nodes = children.index_select(0, torch.add(above, nodes, alpha=2))
            leaves.index_copy_(0, places, nodes)
            walking = (self.member_count.index_select(0, nodes) == 0).nonzero()[:, 0]
            if not len(walking):
                break
            nodes, row_starts, places = (part.index_select(0, walking) for part in (nodes, row_starts, places))
        return leaves.view(len(roots), cases)


def _as_arrays(tree: Any, leaf_of_row: np.ndarray, *, first_node: int, first_member: int) -> dict[str, np.ndarray]:
    """The fields of `Trees` for one of scikit-learn's trees."""
    is_leaf = tree.children_left < 0
    children = np.stack([tree.children_left, tree.children_right], axis=1)
    children[is_leaf] = np.flatnonzero(is_leaf)[:, None]
    member_count = np.bincount(leaf_of_row, minlength=tree.node_count)
    return {
        "roots": np.array([first_node]),
        "feature": np.where(is_leaf, 0, tree.feature),
        "threshold": _rounded_down(tree.threshold),
        "children": first_node + children,
        "first_member": first_member + member_count.cumsum() - member_count,
        "member_count": member_count.astype(np.int32),
        "members": leaf_of_row.argsort(kind="stable").astype(np.int32),
    }


def _rounded_down(thresholds: np.ndarray) -> np.ndarray:
    """Float32 thresholds that split float32 values exactly as these do."""
    nearest = thresholds.astype(np.float32)
    return np.where(nearest > thresholds, np.nextafter(nearest, np.float32(-np.inf)), nearest)
