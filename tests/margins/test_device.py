"""Problems and the layer on a second device give what they give on the CPU."""

import pytest
import torch

import torchcredo as tc
from benchmarks.speed.harness import NoisyContext
from tests.layer.cases import MAKERS, noise
from tests.second_device import counting, on_second_device
from torchcredo.core.diagnostics import silenced

SCORES = torch.tensor([0.02, 0.07, 0.13, 0.21, 0.38], dtype=torch.float64)
NAMES = ["linear", "unbounded", "unlisted", "affine", "thresholds", "oracle", "quadratic"]


def assert_same(found, expected, device):
    for there, here in zip(found, expected, strict=True):
        assert there.device == device
        torch.testing.assert_close(there.cpu(), here)


@on_second_device
def test_the_stand_in_keeps_the_rules_of_a_gpu(device):
    there = torch.arange(4.0, device=device)
    with pytest.raises(RuntimeError, match="both"):
        there + torch.ones(4)
    with pytest.raises(RuntimeError, match="both"):
        torch.ones(4)[there.long()]
    with pytest.raises(TypeError, match="NumPy"):
        there.numpy()
    with counting() as counts:
        doubled = 2 * there
        assert float(doubled[doubled > 2].sum()) == 10
    assert (counts.operations.total(), counts.synchronisations.total()) == (4, 2)


@pytest.mark.parametrize("name", NAMES)
@on_second_device
def test_a_problem_answers_on_the_device_of_the_scenarios(name, device):
    def answers(place):
        case = MAKERS[name]()
        z, samples = case.draw(3, 1)
        y = samples[:, 0].to(place)
        found = [case.problem.solve(y.abs()), case.problem.objective(z, y), case.problem.regret(z, y)]
        for relative in (0.1,) if name == "quadratic" else (0.0, 0.1):
            found += case.problem.margin_bounds(z, y, case.epsilon, relative_epsilon=relative)
            found.append(case.problem.nearest_failure(z, y, case.epsilon, relative_epsilon=relative))
        return found

    assert_same(answers(device), answers("cpu"), device)


@pytest.mark.parametrize("name", NAMES)
@on_second_device
def test_the_layer_in_both_modes(name, device):
    def answers(place):
        case = MAKERS[name]()
        z, samples = (part.to(place).requires_grad_() for part in case.draw(3, 2))
        layer = tc.RiskLayer(case.problem, SCORES, epsilon=case.epsilon).to(place)
        loss = layer(z, samples)
        with silenced():
            return [loss, *torch.autograd.grad(loss.sum(), (z, samples)), layer.eval()(z, samples)]

    assert_same(answers(device), answers("cpu"), device)


@on_second_device
def test_a_search_for_failures_where_the_objective_is_not_affine(device):
    problem = tc.FiniteProblem([[0], [1]], objective=lambda z, y: (z - y).abs().sum(-1), lipschitz=1)
    lower, upper = problem.margin_bounds([0], torch.tensor([0.2], device=device))
    assert lower.device == upper.device == device
    assert float(lower) == pytest.approx(0.3) == float(upper)


@on_second_device
def test_moving_a_layer_readies_its_route_for_the_compiler(device):
    layer = torch.nn.ModuleList([tc.RiskLayer(tc.FiniteProblem(noise(5, 3)), method="mc")]).to(device)[0]
    with counting() as counts:
        layer.problem.route(device)
    assert not counts.operations


@pytest.mark.parametrize(("method", "epsilon"), [("p", 0.0), ("calibrated", 0.05)])
@on_second_device
def test_many_cases_take_few_operations_and_synchronisations(method, epsilon, device):
    x, points = noise(10_000, 4).to(device), noise(100, 4, seed=1)
    credo = tc.Credo(tc.FiniteProblem(points), NoisyContext(), epsilon=epsilon, num_samples=100)
    with silenced():
        credo.calibrate(x[:500] + noise(500, 4, seed=2).to(device), x=x[:500])
        with counting() as counts:
            risk = credo.risk(points.to(device), x=x, method=method)
    assert risk.shape == (10_000, 100) and risk.device == device
    assert counts.synchronisations.total() <= 100 and counts.operations.total() <= 2000
