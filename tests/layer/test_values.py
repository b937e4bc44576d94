"""What the layer returns: the exact estimate in eval mode, and its limit in train mode."""

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.layer.cases import MAKERS, PAIRS, SITES, case, cheapest_two, distance, noise, quadratic
from tests.references import Fixed, brute_margins
from torchcredo.conformal import smooth
from torchcredo.core import chunks
from torchcredo.core.diagnostics import silenced

SCORES = torch.tensor([0.02, 0.07, 0.13, 0.21, 0.38], dtype=torch.float64)
METHODS = ["p", "e", "mc"]
bracketed = pytest.mark.filterwarnings("ignore:Some margins could only be bracketed")


def by_hand(margins, method, scores=SCORES):
    margins, scores, n = np.asarray(margins), np.asarray(scores), len(scores)
    if method == "mc":
        return (margins < 0).mean(0)
    if method == "p":
        return (1 - (scores <= margins[..., None]).sum(-1) / (n + 1)).mean(0)
    return np.where(margins > 0, np.minimum(1, (scores.sum() / margins + 1) / (n + 1)), 1).mean(0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("epsilon", [0.0, 0.2])
@pytest.mark.parametrize("name", ["finite", "unlisted", "oracle"])
def test_both_modes_match_brute_force(name, epsilon, method):
    z, samples = case(name).draw(12, 4)
    margins = [brute_margins(z[[row]].numpy(), PAIRS, samples[:, row].numpy(), epsilon) for row in range(4)]
    expected = by_hand(np.hstack(margins), method)
    layer = tc.RiskLayer(case(name).problem, SCORES, method=method, epsilon=epsilon, temperature=1e-9)
    assert 0 < expected.mean() < 1
    np.testing.assert_allclose(layer.eval()(z, samples), expected, atol=1e-8)
    # Training knows only the rivals that it has met.
    layer.train()(z[:1], -torch.tensor(PAIRS)[:, None])
    np.testing.assert_allclose(layer.train()(z, samples), expected, atol=1e-6)


def test_the_qp_matches_its_closed_form():
    """Inside the square the regret is `|z + y|^2 / 2`, so the region is a disc."""
    problem, z, samples = quadratic(), 0.1 * noise(2, 2), 0.25 * noise(10, 2, 2, seed=1)
    for method in METHODS:
        expected = by_hand(0.4 - (z + samples).norm(dim=2), method)
        layer = tc.RiskLayer(problem, SCORES, method=method, epsilon=0.08, temperature=1e-9, search_rounds=20)
        exact = layer.eval()(z, samples).numpy()
        assert expected.min() < 0.9 and (exact >= expected - 1e-9).all()
        np.testing.assert_allclose(exact, expected, atol=1e-3)
        np.testing.assert_allclose(layer.train()(z, samples), expected, atol=1e-3)


@bracketed
@pytest.mark.parametrize("name", MAKERS)
def test_the_modes_meet_as_the_temperature_falls(name):
    z, samples = case(name).draw(8, 3)
    for method in METHODS if case(name).exact else ["mc"]:
        layer = tc.RiskLayer(case(name).problem, SCORES, method=method, epsilon=case(name).epsilon)
        if name == "oracle":  # Training knows only the rivals that it has met.
            layer(z[:1], -torch.tensor(PAIRS)[:, None])
        exact, gaps = layer.eval()(z, samples), []
        for layer.temperature in (0.1, 1e-3, 1e-8) if case(name).exact else (1e-8,):
            gaps.append((layer.train()(z, samples) - exact).abs().max())
        assert 0 < exact.mean() < 1
        assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 1e-6 and (len(gaps) == 1 or gaps[0] > 1e-3)


@bracketed
@pytest.mark.parametrize("name", [name for name in MAKERS if name != "newsvendor"])
def test_eval_mode_gives_what_credo_gives(name):
    z, samples = case(name).draw(8, 1)
    credo = tc.Credo(case(name).problem, Fixed(samples[:, 0]), epsilon=case(name).epsilon, num_samples=8)
    credo.calibrate(samples[0] + 0.05 * noise(8, samples.shape[2]))
    credo.scores = SCORES.repeat(2)[:8]
    with silenced():
        expected = credo.risk(z)
    layer = tc.RiskLayer(case(name).problem, credo.scores, epsilon=case(name).epsilon).eval()
    torch.testing.assert_close(layer(z, samples), expected)


def test_an_open_bracket_errs_toward_more_risk_and_says_so():
    layer = tc.RiskLayer(tc.FiniteProblem(SITES, objective=distance), SCORES).eval()
    with pytest.warns(tc.CredoWarning, match="safe end"):
        assert layer([[0, 0]], -noise(4, 1, 2).abs()) == 1


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_failed_solve_counts_as_a_failure(method, training):
    def solve(cost):
        if cost[3] == 7:
            raise RuntimeError("out of licences")
        return cheapest_two(cost)

    layer = tc.RiskLayer(tc.OracleProblem(solve, 4, search="alternating"), SCORES, method=method).train(training)
    samples = torch.tensor([[[0.0, 0, 5, 7]]], requires_grad=True)
    with pytest.warns(tc.CredoWarning) as seen:
        risk = layer([[1, 1, 0, 0]], samples)
    assert risk == 1 and "licences" in str(seen[0].message)


def test_a_jumping_objective_earns_nothing_for_a_score_equal_to_its_margin():
    problem = tc.FiniteProblem([[0], [1]], objective=lambda z, y: (z * (1 - 2.0 * (y >= 3))).sum(-1), thresholds=[3])
    assert tc.RiskLayer(problem, [1.0, 2.0, 2.0]).eval()([[0]], [[[1.0]]]) == 0.75


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tie_is_optimal_and_counts_half_in_training(dtype):
    layer = tc.RiskLayer(tc.FiniteProblem([[1, 1, 0], [0, 0, 1]]), method="mc", temperature=1e-3)
    z, samples = torch.tensor([[1, 1, 0]], dtype=dtype), torch.tensor([[[0.1, 0.2, 0.3]]], dtype=dtype)
    assert layer(z, samples) == pytest.approx(0.5, abs=1e-4)
    assert layer.eval()(z, samples) == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_decision_with_no_rival_earns_the_most_there_is(method):
    layer, samples = tc.RiskLayer(tc.FiniteProblem([[1, 2]]), SCORES, method=method), noise(3, 1, 2).requires_grad_()
    risk = layer([[1, 2]], samples)
    assert risk.item() == pytest.approx(0 if method == "mc" else 1 / 6) == layer.eval()([[1, 2]], samples).item()
    assert not torch.autograd.grad(risk, samples)[0].any()


def test_a_rival_that_differs_only_in_fixed_cost_can_win_everywhere():
    problem = tc.LinearProgram(bounds=(0, 1), cost=[0, 1], loading=[[1], [0]])
    layer = tc.RiskLayer(problem, method="mc", temperature=1e-6)
    for training in (True, False):
        assert layer.train(training)([[0, 0], [0, 1]], [[[2], [2]]]).tolist() == pytest.approx([0, 1], abs=1e-9)


def test_a_float32_vertex_is_not_its_own_rival():
    problem = tc.LinearProgram([[3, 7], [7, 3]], [1, 1], bounds=(0, None), loading=[[1, 0.3], [-1, 0.9]])
    z, samples = problem.vertices.float(), noise(30, 4, 2).float()
    layer = tc.RiskLayer(problem, SCORES, temperature=1e-9)
    expected = by_hand(problem.margin(problem.vertices, samples.double()).diagonal(dim1=1, dim2=2), "p")
    np.testing.assert_allclose(layer(z, samples), expected, atol=1e-6)
    np.testing.assert_allclose(layer.eval()(z, samples), expected, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_default_temperature_is_a_tenth_of_each_rows_spread(method):
    z, samples = case("finite").draw()
    samples[:, 0] *= 100
    together = tc.RiskLayer(case("finite").problem, SCORES, method=method)(z, samples)
    for row in range(3):
        spread = samples[:, row].numpy().var(0).mean() ** 0.5
        alone = tc.RiskLayer(case("finite").problem, SCORES, method=method, temperature=spread / 10)
        torch.testing.assert_close(alone(z[[row]], samples[:, [row]]), together[[row]])


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("method", METHODS)
def test_the_units_of_the_costs_do_not_matter(method, scale):
    problem, (z, samples) = case("finite").problem, case("finite").draw()
    plain, scaled = (tc.RiskLayer(problem, by * SCORES, method=method, epsilon=by * 0.1) for by in (1, scale))
    for training in (True, False):
        torch.testing.assert_close(scaled.train(training)(z, scale * samples), plain.train(training)(z, samples))


@pytest.mark.parametrize("training", [False, True])
def test_a_weight_is_as_good_as_repeating_a_draw(training):
    layer, (z, samples) = tc.RiskLayer(case("finite").problem, SCORES).train(training), case("finite").draw(3)
    samples[2] += 1e4
    weights = torch.tensor([0.75, 0.25, 0])[:, None].expand(3, 3)
    torch.testing.assert_close(layer(z, samples, weights), layer(z, samples[[0, 0, 0, 1]]))


def test_many_scores_are_thinned_only_at_the_default_temperature():
    problem, scores, (z, samples) = case("finite").problem, noise(5000).abs() / 3, case("finite").draw(8, 1)
    full = tc.RiskLayer(problem, scores, temperature=float(samples.var(0, correction=0).mean().sqrt()) / 10)
    assert 0 < (tc.RiskLayer(problem, scores)(z, samples) - full(z, samples)).abs() < 1 / 256
    full.temperature = 1e-12
    torch.testing.assert_close(full(z, samples), full.eval()(z, samples))


@pytest.mark.parametrize("name", ["finite", "thresholds"])
def test_working_in_pieces_changes_nothing(name, monkeypatch):
    layer, (z, samples) = tc.RiskLayer(case(name).problem, SCORES), case(name).draw()

    def value_and_gradient():
        risk = layer(z, samples.requires_grad_())
        return risk, torch.autograd.grad(risk.sum(), samples)

    whole = value_and_gradient()
    monkeypatch.setattr(smooth, "_LARGEST_TABLE", 40)
    monkeypatch.setattr(chunks, "CHUNK", 1)
    torch.testing.assert_close(value_and_gradient(), whole)


@bracketed
@pytest.mark.parametrize("name", ["maximised", "unbounded", "affine", "oracle", "lipschitz", "quadratic"])
def test_a_relative_epsilon_in_both_modes(name):
    problem, (z, samples) = case(name).problem, case(name).draw(8, 2)
    margins = problem.margin_bounds(z, samples, relative_epsilon=0.6)[0].diagonal(dim1=1, dim2=2)
    assert (margins >= 0).sum() > (problem.regret(z, samples).diagonal(dim1=1, dim2=2) == 0).sum()
    for method in METHODS if case(name).exact and name != "oracle" else ["mc"]:
        layer = tc.RiskLayer(problem, SCORES, method=method, relative_epsilon=0.6, temperature=1e-9)
        np.testing.assert_allclose(layer.eval()(z, samples), by_hand(margins, method), atol=1e-8)
        np.testing.assert_allclose(layer.train()(z, samples), by_hand(margins, method), atol=1e-6)
