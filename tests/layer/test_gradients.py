import pytest
import torch
from torch.autograd import grad, gradcheck

import torchcredo as tc
from tests.layer.cases import MAKERS, PAIRS, SITES, case, cheapest_two, distance, noise, pick_two, quadratic

SCORES = torch.tensor([0.02, 0.07, 0.13, 0.21, 0.38], dtype=torch.float64)
METHODS = ["p", "e", "mc"]


def gradients(layer, z, samples):
    z, samples = (torch.as_tensor(part, dtype=torch.float64).clone().requires_grad_() for part in (z, samples))
    return grad(layer(z, samples).sum(), (z, samples), materialize_grads=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("temperature", [None, 0.2])
@pytest.mark.parametrize("name", ["linear", "maximised", "unbounded", "integer", "finite", "affine"])
def test_gradcheck_in_the_decision_the_draws_and_the_weights(name, temperature, method):
    layer = tc.RiskLayer(case(name).problem, SCORES, method=method, epsilon=0.2, temperature=temperature)
    z, samples = case(name).draw(4, 2)
    inputs = [part.requires_grad_() for part in (z + 0.02 * noise(*z.shape), samples, noise(4, 2).softmax(0))]
    assert all(part.any() for part in grad(layer(*inputs).sum(), inputs))
    assert gradcheck(layer, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["linear", "finite", "unlisted", "oracle", "thresholds"])
def test_gradcheck_in_the_draws_at_a_vertex(name):
    layer, (z, samples) = tc.RiskLayer(case(name).problem, SCORES), case(name).draw(3, 2)
    assert gradcheck(lambda samples: layer(z, samples), samples.requires_grad_())


def test_the_qp_has_the_finite_differences_of_its_closed_form():
    """Inside the square the regret is `|z + y|^2 / 2`, so the region is a disc."""
    z, samples = 0.2 * noise(2, 2), 0.25 * noise(8, 2, 2, seed=1)
    layer = tc.RiskLayer(quadratic(), method="mc", epsilon=0.08, temperature=0.05, search_rounds=20)
    found = gradients(layer, z, samples)
    length = layer.state_dict()["scale"]

    def closed_form(z, samples):
        apart = (z + samples).norm(dim=2)
        scaled = torch.where(apart <= 0.4, 0.4 - apart, (0.08 - apart**2 / 2) / length) / 0.05
        return (0.5 - 0.5 * scaled / (1 + scaled**2).sqrt()).mean(0).sum()

    assert 0 < ((z + samples).norm(dim=2) <= 0.4).double().mean() < 1
    for value, gradient, of in zip(
        (z, samples), found, (lambda z: closed_form(z, samples), lambda y: closed_form(z, y)), strict=True
    ):
        steps = 1e-6 * torch.eye(value.numel(), dtype=value.dtype).view(-1, *value.shape)
        expected = torch.stack([(of(value + step) - of(value - step)) / 2e-6 for step in steps])
        assert (gradient.flatten() - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("name", ["quadratic", "auxiliary", "newsvendor", "lipschitz"])
def test_searched_gradients_predict_the_layers_own_finite_differences(name):
    layer = tc.RiskLayer(case(name).problem, method="mc", epsilon=0.15, temperature=0.1, search_rounds=20)
    z, samples = case(name).draw(6, 2)
    in_z, in_samples = gradients(layer, z, samples)
    along_z = layer(z + 1e-4 * in_z, samples) - layer(z - 1e-4 * in_z, samples)
    along_samples = layer(z, samples + 1e-4 * in_samples) - layer(z, samples - 1e-4 * in_samples)
    assert along_z.sum().item() / 2e-4 == pytest.approx(in_z.square().sum().item(), rel=0.02)
    assert along_samples.sum().item() / 2e-4 == pytest.approx(in_samples.square().sum().item(), rel=0.02)


@pytest.mark.parametrize("name", MAKERS)
def test_gradients_lead_back_from_outside_the_region(name):
    problem, epsilon = case(name).problem, case(name).epsilon
    z, samples = case(name).draw(12, 1)
    samples = samples.mean(0) + 2 * (samples - samples.mean(0))
    regret = problem.regret(z[0], samples[:, 0])
    samples = samples[(regret > epsilon) & regret.isfinite()][:3]
    layer = tc.RiskLayer(problem, SCORES, epsilon=epsilon, temperature=0.05)
    in_z, in_samples = gradients(layer, z, samples)
    assert len(samples) and in_samples.norm(dim=2).min() > 1e-6 and in_z.norm() > 1e-6
    step = 1e-3 * in_samples / in_samples.norm(dim=2, keepdim=True)
    if name == "thresholds":
        assert layer(z, samples - step) < layer(z, samples) < layer(z, samples + step)
    else:
        assert (problem.regret(z[0], samples - step) < problem.regret(z[0], samples)).all()
    if name != "auxiliary":  # Its objective exists only for feasible decisions.
        in_z = gradients(layer, z, samples[:1])[0]
        change = problem.objective(z - 1e-3 * in_z / in_z.norm(), samples[0]) - problem.objective(z, samples[0])
        assert change > 0 if problem.maximize else change < 0


@pytest.mark.parametrize("kind", ["convex", 1e-6, 1e6])
def test_a_first_batch_with_one_optimum_does_not_spoil_the_scale(kind):
    if kind == "convex":
        problem, z, costs = quadratic(0.01), [1, 1], [1, 1]
    else:
        problem, z, costs = tc.OracleProblem(lambda y: kind * cheapest_two(y), 4), kind * PAIRS[0], [2, 2, 1, 1]
    samples = torch.tensor(costs) + 0.05 * noise(4, 1, len(costs))
    layer = tc.RiskLayer(problem, method="mc", temperature=0.5)
    assert 0.8 < layer(torch.tensor(z)[None], samples) < 0.999
    assert gradients(layer, torch.tensor(z)[None], samples)[1].norm() > 1e-3


@pytest.mark.parametrize("search", ["auto", "edges"])
def test_an_unbounded_draw_is_pushed_back(search):
    layer = tc.RiskLayer(tc.LinearProgram([[-1, -1]], [-1], bounds=(0, None), search=search), method="mc")
    layer.temperature = 0.1
    assert gradients(layer, [[1, 0]], [[[-1, 2]]])[1][0, 0, 0] < 0
    assert layer([[1, 0]], [[[-1, 2]]]) > 0.9 and layer.eval()([[1, 0]], [[[-1, 2]]]) == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "make",
    [
        pick_two,
        lambda: pick_two(search="edges"),
        lambda: tc.FiniteProblem([*PAIRS, PAIRS[0], PAIRS[0] + [0, 0, 0, -1e-10]]),
        lambda: tc.OracleProblem(cheapest_two, 4),
    ],
    ids=["linear", "unlisted", "repeated", "oracle"],
)
def test_gradients_stay_small_at_ties_and_beside_a_rival(make, method):
    layer = tc.RiskLayer(make(), torch.cat([SCORES, SCORES[:1] * 0]), method=method, temperature=0.1)
    samples = torch.tensor([[0.0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 1, 2], [-1, -1, 1, 1], [-1, 0, 1, 0.01]])[:, None]
    for offset in (0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 0.03):
        z = torch.tensor(PAIRS[0]) + offset * torch.cat([noise(4, 4), torch.tensor([[1, 1, -1, -1], [0, 1, 0, -0.9]])])
        in_z, in_samples = gradients(layer, z, samples.expand(-1, 6, -1))
        assert in_z.abs().max() < 100 and in_samples.abs().max() < 2


@pytest.mark.parametrize("offset", [0, 1e-9, 1e-6])
def test_gradients_stay_small_where_a_curved_problems_rival_is_the_decision(offset):
    samples = torch.tensor([[[0.3, -0.2], [3.0, 3.0]]], dtype=torch.float64)
    z = quadratic().solve(samples[0]) - offset
    for layer, decisions in (
        (tc.RiskLayer(quadratic(), method="mc", temperature=0.1), z),
        (tc.RiskLayer(tc.FiniteProblem(SITES, objective=distance), method="mc", temperature=0.1), offset + 0 * z),
    ):
        in_z, in_samples = gradients(layer, decisions, samples)
        assert in_z.abs().max() < 10 and in_samples.abs().max() < 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("level", [0.0, 0.1])
@pytest.mark.parametrize("count", [1, 3])
def test_tied_draws_with_no_spread_have_a_temperature(count, level, dtype, method):
    samples = torch.full((count, 1, 4), level, dtype=dtype, requires_grad=True)
    risk = tc.RiskLayer(pick_two(), [0.0, 0.0], method=method)(torch.tensor(PAIRS[:1]), samples)
    assert 0 < grad(risk, samples)[0].abs().max() < 100


def onto_simplex(z):
    ordered = z.sort(descending=True).values
    return (z - ((ordered.cumsum(1) - 1) / torch.arange(1, z.shape[1] + 1)).amax(1, keepdim=True)).clamp_min(0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("make", "epsilon", "centre", "start", "project"),
    [
        (lambda: tc.LinearProgram(A_eq=[[1] * 3], b_eq=[1], bounds=(0, 1)), 0, [0, 1, 2], [0, 0, 1], onto_simplex),
        (lambda: tc.LinearProgram(A_eq=[[1] * 3], b_eq=[1], bounds=(0, 1)), 0.2, [0, 1, 2], [0, 0, 1], onto_simplex),
        (quadratic, 0.2, [0.4, -0.3], [1, -1], lambda z: z.clamp(-1, 1)),
    ],
    ids=["linear", "linear with epsilon", "quadratic"],
)
def test_projected_gradient_descent_lowers_the_risk_from_a_bad_start(make, epsilon, centre, start, project, method):
    layer = tc.RiskLayer(make(), SCORES, method=method, epsilon=epsilon)
    samples = torch.tensor(centre) + 0.1 * noise(6, 1, len(centre))
    z = torch.tensor([start], dtype=torch.float64)
    assert layer.eval()(z, samples) == 1
    for step in range(8):
        direction = gradients(layer.train(), z, samples)[0]
        z = project(z - 1.5 * 0.6**step * direction / direction.norm())
    assert layer.eval()(z, samples) < {"mc": 0.01, "p": 0.4, "e": 0.6}[method]


def test_a_forecaster_trains_through_the_solver_and_the_layer():
    problem, x = quadratic(), noise(48, 2).float()
    costs = x @ torch.tensor([[0.5, -0.3], [0.2, 0.4]]) + 0.05 * noise(48, 2, seed=1).float()
    layer, forecaster = tc.RiskLayer(problem, method="mc", epsilon=0.05, temperature=0.2), torch.nn.Linear(2, 2)
    for parameter in forecaster.parameters():
        torch.nn.init.constant_(parameter, 0.3)

    def risk(rows):
        return layer(problem.solve(forecaster(x[rows])), costs[None, rows]).mean()

    layer.eval()
    assert risk(slice(24, None)) > 0.7
    layer.train()
    optimizer = torch.optim.Adam(forecaster.parameters(), lr=0.08, betas=(0.5, 0.9))
    for step in range(16):
        optimizer.zero_grad()
        risk(slice(step % 6, 24, 6)).backward()
        optimizer.step()
    layer.eval()
    assert risk(slice(24, None)) < 0.15


@pytest.mark.parametrize("name", ["linear", "maximised", "affine", "oracle"])
def test_gradcheck_at_a_relative_epsilon(name):
    layer = tc.RiskLayer(case(name).problem, SCORES, epsilon=0.05, relative_epsilon=0.4, temperature=0.2)
    z, samples = case(name).draw(4, 2)
    inputs = [(z + 0.1 * noise(*z.shape)).requires_grad_(), samples.requires_grad_()]
    assert all(part.any() for part in grad(layer(*inputs).sum(), inputs))
    assert gradcheck(layer, inputs, fast_mode=True)
