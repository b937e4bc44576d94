"""No cache or pool changes an answer, open brackets apart."""

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.layer.cases import MAKERS
from torchcredo.core.diagnostics import silenced

SCORES = torch.tensor([0.02, 0.07, 0.13, 0.21, 0.38], dtype=torch.float64)


def questions(case):
    """Each gives a lower and an upper end, which are the same where there is no bracket."""
    found = []
    for seed in range(2):
        z, samples = case.draw(4, 2, seed)
        y = (1 + seed) * samples[:, 0]

        def loss(problem, z=z, samples=samples):
            return [tc.RiskLayer(problem, SCORES, epsilon=case.epsilon)(z, samples)] * 2

        found += [
            loss,
            lambda problem, y=y: [problem.solve(y.abs().round())] * 2,
            lambda problem, z=z, y=y: [problem.regret(z, y)] * 2,
            lambda problem, z=z, y=y: problem.margin_bounds(z[0], y, case.epsilon),
            lambda problem, z=z, y=y: problem.margin_bounds(z[0], y, 0.2, relative_epsilon=0.1),
        ]
    return found


@pytest.mark.parametrize("name", ["linear", "unbounded", "unlisted", "thresholds", "oracle", "quadratic"])
def test_any_order_of_calls_gives_the_same_numbers(name):
    asked = questions(MAKERS[name]())
    with silenced():
        alone = [question(MAKERS[name]().problem) for question in asked]
        for seed in range(2):
            problem = MAKERS[name]().problem
            for index in np.random.default_rng(seed).permutation(len(asked)):
                lower, upper = asked[index](problem)
                first_lower, first_upper = alone[index]
                closed = (lower == upper) & (first_lower == first_upper)
                torch.testing.assert_close(lower[closed], first_lower[closed], rtol=1e-9, atol=1e-9)
                assert (torch.maximum(lower, first_lower) <= torch.minimum(upper, first_upper) + 1e-7).all()
                assert ((lower < 0) == (first_lower < 0)).all()


def test_a_search_for_failures_owes_nothing_to_earlier_calls():
    used = MAKERS["newsvendor"]().problem
    used.margin_bounds([2.0], [[2.1], [1.9]], 0.6)
    fresh = MAKERS["newsvendor"]().problem
    assert torch.equal(*(torch.cat(problem.margin_bounds([5.0], [[5.1]], 0.6)) for problem in (used, fresh)))
