import numpy as np
import pytest
import torch
from scipy.stats import binom, binomtest
from sklearn.isotonic import IsotonicRegression

from tests.references import CASES
from torchcredo.conformal import VennAbers, clopper_pearson
from torchcredo.conformal.certificate import certifiable_epsilon
from torchcredo.core import chunks


def column(values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def test_venn_abers_reference_case():
    case = CASES["venn_abers"]
    table = VennAbers.fit(column(case["scores"]), column(case["failed"]).bool())
    assert table(column(case["queries"]))[:, 0].tolist() == pytest.approx(case["upper"], abs=1e-9)


@pytest.mark.parametrize("chunk", [7, 2**21])
@pytest.mark.parametrize("seed", range(8))
def test_venn_abers_against_refitting_an_isotonic_regression(seed, chunk, device, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", chunk)
    rng = np.random.default_rng(seed)
    scores = rng.integers(0, [1, 4, 20], (1 + 6 * seed, 3)) / 20
    failed = rng.random(scores.shape) < scores + 0.1
    queries = rng.integers(-1, 42, (10, 3)) / 40
    found = VennAbers.fit(*(torch.tensor(a, device=device) for a in (scores, failed)))(
        torch.tensor(queries, device=device)
    )
    for (row, decision), query in np.ndenumerate(queries):
        fit = IsotonicRegression().fit([*scores[:, decision], query], [*failed[:, decision], 1.0])
        assert found[row, decision].item() == pytest.approx(fit.predict([query])[0], abs=1e-12)


@pytest.mark.parametrize("case", CASES["clopper_pearson"])
def test_clopper_pearson_reference_cases(case):
    limit = clopper_pearson(case["failures"], case["n"], case["confidence"])
    assert limit.item() == pytest.approx(case["upper"], abs=1e-8)


def test_the_confidence_is_shared_among_the_decisions():
    expected = [binomtest(k, 40, alternative="less").proportion_ci(1 - 0.1 / 4).high for k in (0, 3, 39, 40)]
    assert clopper_pearson([0, 3, 39, 40], 40, 0.9).tolist() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("rows", [1, 2, 10, 59, 500])
def test_exact_coverage_at_every_rate(rows):
    counts, rates = np.arange(rows + 1), np.linspace(0.001, 0.999, 400)[:, None]
    limits = np.array([clopper_pearson(count, rows).item() for count in counts])
    assert (binom.pmf(counts, rows, rates) * (limits >= rates)).sum(1).min() >= 0.95


@pytest.mark.parametrize("rows", [5, 29, 30, 200])
def test_certifiable_epsilon_is_the_least_that_passes(rows):
    regrets = torch.tensor(np.random.default_rng(rows).normal(size=(rows, 1))).clamp_min(0)
    passing = [e for e in regrets[:, 0].tolist() if clopper_pearson(int((regrets > e).sum()), rows) <= 0.1]
    assert certifiable_epsilon(regrets, 0.05, 0.1).item() == min(passing, default=np.inf)
