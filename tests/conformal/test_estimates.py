from fractions import Fraction

import numpy as np
import pytest
import torch

import torchcredo as tc


def by_the_table(margins, scores, method):
    n, total = len(scores), sum(scores)

    def value(margin):
        if margin < 0:
            return 1
        if method == "p":
            return 1 - Fraction(sum(score <= margin for score in scores), n + 1)
        if method == "e":
            return (
                1 if margin == 0 else 1 / (n + 1) if margin == np.inf else min(1, (total + margin) / (n + 1) / margin)
            )
        return 0

    return float(sum(map(value, margins)) / len(margins))


@pytest.mark.parametrize("method", ["p", "e", "mc"])
@pytest.mark.parametrize("seed", range(10))
def test_against_the_definition_with_ties_zeros_and_infinities(seed, method, device):
    rng = np.random.default_rng(seed)
    scores = rng.integers(0, 4, rng.integers(1, 9)).astype(float)
    margins = rng.choice([-np.inf, -1, 0, 0.5, 1, 2, 3, 40, np.inf], (12, 2, 3))
    risk = tc.conformal_risk(torch.tensor(margins, device=device), scores, method)
    expected = np.apply_along_axis(by_the_table, 0, margins, scores.tolist(), method)
    assert risk.device == device
    assert risk.cpu().numpy() == pytest.approx(expected, abs=1e-14)


def test_a_score_equal_to_the_margin_counts_unless_strict():
    assert tc.conformal_risk([1.0], [1.0, 1.0, 1.0]).item() == 0.25
    assert tc.conformal_risk([1.0], [1.0, 1.0, 1.0], strict=True).item() == 1


def test_dtype_follows_the_margins_and_mc_needs_no_scores():
    assert tc.conformal_risk(torch.ones(3, 2), [0.5]).dtype == torch.float32
    assert tc.conformal_risk([-1, 0, 1, 2], method="mc").item() == 0.25


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, np.nan], [1.0]), "margins has NaN in row 1"),
        (([1.0], [1.0, np.inf]), "scores has an infinite value in row 1"),
        (([1.0], [1.0, -1.0]), "row 1 is negative"),
        (([1.0], []), "at least one entry"),
        (([], [1.0]), "at least one draw"),
        (([1.0], None), "need scores"),
        (([1.0], [1.0], "q"), "method must be one of"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.conformal_risk(*arguments)
