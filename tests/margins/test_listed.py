"""The quick paths for many listed points, against brute force."""

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.references import brute_margins, choose
from torchcredo.core import chunks
from torchcredo.core.tolerance import Tolerance
from torchcredo.data.cases import EPS
from torchcredo.margins import listed
from torchcredo.margins.query import Query

POINTS = choose(3, 8)


@pytest.mark.parametrize("asked", [slice(None), slice(None, None, -3)])
@pytest.mark.parametrize("epsilon", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("step", [None, 1.0, 0.1])
def test_blocks_of_points_miss_no_pair_and_no_tie(step, epsilon, asked, monkeypatch):
    monkeypatch.setattr(listed, "CHUNK", 1)
    monkeypatch.setattr(chunks, "CHUNK", 2048)
    y = np.random.default_rng(0).normal(size=(600, 8))
    y = y if step is None else (y / step).round() * step
    problem, z = tc.FiniteProblem(POINTS), POINTS[asked].copy()
    truth = brute_margins(z, POINTS, y, epsilon)
    assert problem.margin(z, y, epsilon).numpy() == pytest.approx(truth, abs=1e-9)

    decisions = problem.checked(torch.tensor(z, dtype=torch.float64), EPS)
    verdicts = Query(decisions, torch.tensor(y), Tolerance(epsilon), need="verdict")
    stands = np.zeros(truth.shape, dtype=int)
    for pairs, _ in problem.pairs(verdicts):
        np.add.at(stands, (pairs.row.numpy(), pairs.decision.numpy()), 1)
    assert (stands == (truth >= 0)).all()
