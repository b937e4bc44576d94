import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import torchcredo as tc
from torchcredo import examples
from torchcredo.programs.conic.expressions import evaluate


def net_margins(example, quadratic, z, y):
    """Against a dense net of rivals. The nearest always lies on the boundary or is an unconstrained optimum."""
    angle = np.linspace(0, 2 * np.pi, 10001)
    ray, centre = np.column_stack([np.cos(angle), np.sin(angle)]), np.array([0.3, 0.3])
    low, high = np.zeros(len(ray)), np.ones(len(ray))
    for _ in range(50):
        point = centre + (low + high)[:, None] / 2 * ray
        slack = np.minimum(1 - point.sum(1), point.min(1)) - (0 if quadratic else 0.1 * np.linalg.norm(point, axis=1))
        low, high = np.where(slack >= 0, (low + high) / 2, low), np.where(slack >= 0, high, (low + high) / 2)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 201)] * 2), -1).reshape(-1, 2)
    rivals = np.vstack([centre + low[:, None] * ray, example.decisions.numpy(), grid[(grid.sum(1) <= 1) & quadratic]])
    rivals = rivals[np.linalg.norm(rivals - z, axis=1) > 1e-6]
    extra = 0.05 * quadratic * ((rivals**2).sum(1) - z @ z)
    return ((example.epsilon + extra + y @ (rivals - z).T) / np.linalg.norm(rivals - z, axis=1)).min(1)


@pytest.mark.parametrize(
    ("make", "search"),
    [(examples.quadratic, "auto"), (examples.quadratic, "alternating"), (examples.second_order_cone, "auto")],
)
def test_the_papers_curved_problems(make, search):
    example = make()
    example.problem.search, y = search, example.sample(150).numpy()
    example.problem.budget = 4000 if search == "auto" else 1500
    for z in example.decisions.numpy():
        truth = net_margins(example, make is examples.quadratic, z, y)
        lower, upper = (end.numpy() for end in example.problem.margin_bounds(z, y, example.epsilon))
        inside = truth >= 0
        assert ((lower >= 0) == inside).all()
        assert (lower - truth)[inside].max() <= 1e-5
        assert (truth - upper)[inside].max() <= 1e-5
        if search == "auto":
            assert (truth - lower)[inside].max() <= 1e-3
            assert example.problem.last_route.exact
        else:
            assert ((upper - truth)[inside] <= 1e-3).mean() >= 0.95


def ridge(scale=1.0, sense=1):
    z, y = cp.Variable(2), cp.Parameter(2)
    objective = sense * (y @ z + scale * cp.sum_squares(z) / 2)
    return tc.ConvexProgram(cp.Problem((cp.Minimize if sense > 0 else cp.Maximize)(objective), [z >= 0, z <= 1]), z, y)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_solutions_and_margins_at_any_scale(scale, sense):
    problem, y = ridge(scale, sense), np.random.default_rng(0).normal(size=(20, 2))
    best = np.clip(-y, 0, 1)
    assert problem.solve(y * scale).numpy() == pytest.approx(best, abs=1e-5)
    assert problem.regret([0, 0], y * scale).numpy() / scale == pytest.approx(
        -(y * best + best**2 / 2).sum(1), abs=1e-7
    )
    assert problem.objective([1, 0], y * scale).numpy() / scale == pytest.approx(sense * (y[:, 0] + 0.5))
    margins = problem.margin([0, 0], y * scale).numpy() / scale
    assert ((margins >= 0) == (y.min(1) >= 0)).all()
    assert margins[margins >= 0] == pytest.approx(y.min(1)[margins >= 0], abs=1e-3)
    assert (margins <= np.maximum(y.min(1), 0) + 1e-5).all()


@pytest.mark.parametrize(("scale", "upstream"), [(1.0, 1.0), (1.0, 1e-12), (1e-6, 1.0)])
def test_solve_is_differentiable_even_for_tiny_costs_and_gradients(scale, upstream):
    y = torch.tensor([[-0.3, 0.5], [-0.6, -2.0]], requires_grad=True)
    problem = ridge(scale)
    solution = problem.solve(scale * y)
    (upstream * solution.sum()).backward()
    assert solution.dtype == torch.float32
    assert torch.allclose(y.grad / upstream, torch.tensor([[-1.0, 0], [-1, 0]]), atol=1e-4)
    assert problem.solve(y[:0]).shape == (0, 2)
    with torch.no_grad():
        assert torch.equal(copy.deepcopy(problem).solve(scale * y), solution)


def test_solve_says_when_it_has_no_gradient():
    z, y = cp.Variable(3), cp.Parameter(3)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [cp.PowCone3D(z[0], z[1], z[2], 0.3)]), z, y)
    with pytest.raises(tc.SolverError, match="power cone"):
        problem.solve(torch.tensor([1.0, 1, 0], requires_grad=True))
    with pytest.raises(tc.SolverError, match="unbounded"):
        problem.solve(torch.tensor([[1.0, 1, 0], [-1, 1, 0]], requires_grad=True))


def test_an_unbounded_scenario_is_not_optimal():
    z, y = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z)), z, y)
    assert problem.regret([0, 0], [[1, 2], [-1, 2]]).tolist() == [0, np.inf]
    lower, upper = problem.margin_bounds([0, 0], [[1, 2], [-1, 2]])
    assert lower[1] < 0 <= lower[0] <= 1 <= upper[0]
    with pytest.raises(tc.SolverError, match="unbounded"):
        problem.solve([-1, 2])


def test_a_newsvendor():
    order, demand = cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    cost = cp.pos(order - demand) + 3 * cp.pos(demand - order)
    problem, y = tc.ConvexProgram(cp.Problem(cp.Minimize(cost)), order, demand), np.linspace(5, 13, 17)[:, None] + 0.1
    assert problem.regret([10], y).numpy() == pytest.approx(np.maximum(10 - y, 3 * (y - 10))[:, 0], abs=1e-6)
    lower, upper = (end.numpy() for end in problem.margin_bounds([10], y, 3.0))
    truth = np.minimum(y - 7, 11 - y)[:, 0]
    inside = truth > 0
    assert ((lower > 0) == inside).all()
    assert (lower[inside] <= truth[inside]).all()
    assert upper[inside] == pytest.approx(truth[inside], abs=1e-3)


def test_the_slope_of_regret_follows_an_optimum_on_a_kink():
    z, y = cp.Variable(1), cp.Parameter(1)
    cost = cp.sum(cp.maximum(2 * (y - z), z - y))
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cost), [z >= 0, z <= 10]), z, y)
    demand = torch.tensor([[1.0], [2.5], [6.0], [8.0]], dtype=torch.float64, requires_grad=True)
    problem.regret([4], demand).sum().backward()
    assert demand.grad[:, 0].tolist() == pytest.approx([-1, -1, 2, 2], abs=1e-4)


def test_a_smooth_objective_that_is_not_affine():
    z, y = cp.Variable(2), cp.Parameter(2)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum_squares(z - y))), z, y)
    scenarios = 0.5 * np.random.default_rng(0).normal(size=(20, 2))
    distances = (problem.nearest_failure([0, 0], scenarios, 1.0) - torch.from_numpy(scenarios)).norm(dim=1)
    assert distances.numpy() == pytest.approx((1 - np.linalg.norm(scenarios, axis=1)).clip(0), abs=1e-3)


def test_auxiliary_variables_and_matrices():
    z, t, y = cp.Variable((2, 2)), cp.Variable(), cp.Parameter((2, 2))
    problem = tc.ConvexProgram(
        cp.Problem(cp.Minimize(cp.sum(cp.multiply(y, z)) + t), [z >= 0, z <= 1, t >= z[0, 1]]), z, y
    )
    assert problem.solve([1, -2, 1, -1]).tolist() == pytest.approx([0, 1, 0, 1], abs=1e-7)
    assert problem.regret([[0, 1, 0, 1], [0, 0, 0, 1]], [1, -3, 1, -1]).tolist() == pytest.approx([0, 2], abs=1e-6)
    assert problem.margin([0, 1, 0, 1], [2, -1.5, 2, -2]).item() == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(ValueError, match="infeasible"):
        problem.regret([2, 0, 0, 0], [1, 1, 1, 1])


def test_expressions_agree_with_cvxpy_in_value_and_gradient():
    v, M = cp.Variable(3), np.arange(6.0).reshape(2, 3)
    expressions = [M @ v - 1, v @ M.T, cp.norm(v), cp.norm1(v), cp.quad_form(v, M.T @ M), cp.huber(v), v[[2, 0]], v**2]
    expressions += [cp.sum(cp.vstack([v, 2 * v]), axis=0), cp.entr(v), cp.log_sum_exp(v), cp.max(v), cp.sqrt(v)]
    expressions += [cp.sum_largest(v, 2), cp.norm(cp.vstack([v, v + 1]), axis=1), cp.cumsum(v), cp.inv_pos(v), v / 4]
    expressions += [sparse.csr_array(M) @ v, sparse.csr_array(M) @ cp.vstack([v, 2 * v]).T, M @ cp.vstack([v, v]).T]
    values = torch.tensor([[0.3, 1.7, 0.9], [2.0, 0.4, 1.1]], dtype=torch.float64, requires_grad=True)
    for expression in expressions:
        for row, result in zip(values, evaluate(expression, {v.id: values}), strict=True):
            v.value = row.detach().numpy()
            assert result.detach().numpy() == pytest.approx(expression.value), expression
        assert torch.autograd.gradcheck(lambda x, e=expression: evaluate(e, {v.id: x}), values, atol=1e-4), expression


def test_a_copy_after_use():
    problem, y = ridge(), np.random.default_rng(0).normal(size=(40, 2))
    margins = problem.margin([0, 0], y, 0.1)
    assert torch.allclose(pickle.loads(pickle.dumps(problem)).margin([0, 0], y, 0.1), margins)


def test_a_copy_keeps_attributes_cones_and_auxiliaries_whatever_numbers_cvxpy_has_used(monkeypatch):
    z, t, y = cp.Variable(2, bounds=[-1, 0.5]), cp.Variable(nonneg=True), cp.Parameter(2)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + t), [cp.SOC(t + 1, 2 * z), cp.abs(z) <= 3]), z, y)
    scenarios = 3 * np.random.default_rng(0).normal(size=(6, 2))
    regrets, saved = problem.regret([0.5, 0], scenarios), pickle.dumps(problem)
    monkeypatch.setattr(cp.lin_ops.lin_utils.ID_COUNTER, "count", z.id - 2)
    for twin in (pickle.loads(saved), copy.deepcopy(problem)):
        assert torch.allclose(twin.regret([0.5, 0], scenarios), regrets, atol=1e-7)


def test_errors_say_what_to_do():
    z, y, other = cp.Variable(2), cp.Parameter(2), cp.Parameter(name="other")
    box = [z >= 0, z <= 1]
    for objective, constraints, options, message in [
        (cp.multiply(y, y) @ z, box, {}, "not DPP"),
        (other * (y @ z), box, {"known": other}, "not DPP"),
        (y @ z - cp.sum_squares(z), box, {}, "not convex"),
        (y @ z + other * z[0], box, {}, "other has no value"),
        (y @ z, [z >= 1, z <= 0], {}, "empty"),
        (cp.sum(z), [z >= 1, z <= 0, z >= y], {}, "empty"),
        (cp.sum(z), box, {}, "parameter holds .* not in the problem"),
        (y @ z, box, {"known": other}, "known holds other"),
        (y @ z, box, {"known": y}, "listed twice"),
        (y @ z, box, {"variable": z[0]}, "variable must be a cvxpy Variable"),
        (y @ z, box, {"variable": []}, "variable must be a cvxpy Variable"),
        (y @ z, box, {"solver": "nonesuch"}, "no installed solver 'NONESUCH'"),
        (y @ z, box, {"solver_options": {"eps": 1}}, "name that solver"),
        (y @ z, box, {"solver": "SCS", "mip_gap": 0.1}, "mip_gap cannot be passed on to SCS"),
        (y @ z, box, {"scenario_names": ["a"]}, "scenario_names must be 2 different names"),
        (y @ z + cp.norm(z), box, {"solver": "HIGHS"}, "HIGHS cannot solve this model"),
    ]:
        with pytest.raises(ValueError, match=message):
            tc.ConvexProgram(
                cp.Problem(cp.Minimize(objective), constraints), **{"variable": z, "parameter": y} | options
            )
    with pytest.raises(ValueError, match=r"Decision 0 is infeasible.* it breaks constraint 1"):
        ridge().regret([0, 2], [1, 1])
    cone = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [cp.SOC(cp.Constant(1), z)]), z, y)
    with pytest.raises(ValueError, match="breaks constraint 0"):
        cone.regret([1, 1], [1, 1])
