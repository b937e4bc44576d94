"""The listed points that come within epsilon of a scenario's best, for little more than the product and its minimum.

Comparing every objective with a limit costs several times what the product does. So take the minimum of each block
of points, and look only into the blocks whose minimum is within the limit.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .kernel import Screened, Terms, lift
from .query import slices

_BLOCK = 32


class Contenders:
    def __init__(self, points: Terms) -> None:
        filler = -len(points) % _BLOCK
        slope = pad(points.slope.T, (0, filler))
        offset = pad(points.offset, (0, filler), value=torch.finfo(torch.float64).max)
        self._weights = torch.cat([slope, offset[None]])
        self._blocks = self._weights.shape[1] // _BLOCK

    def __call__(self, y: Tensor, epsilon: float, error_bound: Tensor) -> Screened:
        """The pairs of a scenario and a point, in the order of the scenarios."""
        lifted = lift(y)
        band = lifted.abs() @ error_bound
        reach = (band + epsilon)[:, None]
        least = y.new_empty(len(y), 1)
        pieces = slices(len(y), self._weights.shape[1], y.device)
        buffer = y.new_empty(len(y[pieces[0]]), self._weights.shape[1])
        blocks = []
        values = []
        for rows in pieces:
            part = lifted[rows]
            objectives = torch.mm(part, self._weights, out=buffer[: len(part)]).view(-1, _BLOCK)
            minima = objectives.amin(1).view(len(part), -1)
            limit = torch.amin(minima, 1, keepdim=True, out=least[rows]) + reach[rows]
            block = (minima <= limit).view(-1).nonzero()[:, 0]
            values.append(objectives.index_select(0, block))
            blocks.append(block + rows.start * self._blocks)

        block = torch.cat(blocks)
        block_row = block // self._blocks
        regret = torch.cat(values).sub_(least.index_select(0, block_row))
        place, slot = (regret <= reach.index_select(0, block_row)).nonzero(as_tuple=True)
        row = block_row.index_select(0, place)
        alone = (row.diff(prepend=row[:1] - 1) != 0) & (row.diff(append=row[-1:] + 1) != 0)
        clear = alone | (regret[place, slot] < epsilon - band.index_select(0, row))
        return Screened(row, block.index_select(0, place) % self._blocks * _BLOCK + slot, clear)
