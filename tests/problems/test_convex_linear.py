"""A linear cvxpy model is a linear program, and keeps what only a cvxpy model has. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import torchcredo as tc
from torchcredo.core.diagnostics import NotListableError, RoundingWarning
from torchcredo.problems.identity import describe_problem, problem_difference


def blend(**options):
    z, y = cp.Variable(2, nonneg=True), cp.Parameter(2)
    rules = [3 * z[0] + z[1] <= 2, z[0] + 7 * z[1] <= 3.1]
    return tc.ConvexProgram(cp.Problem(cp.Maximize(y @ z), rules), z, y, **options)


def test_it_lists_its_vertices_and_needs_no_solve():
    problem = blend()
    assert problem.vertices.numpy() == pytest.approx(np.array([[0, 0], [0, 3.1 / 7], [0.545, 0.365], [2 / 3, 0]]))
    assert problem.margin([2 / 3, 0], [5.0, 1]).item() == pytest.approx(2 / np.sqrt(10))
    assert problem.solves == 0
    with pytest.raises(NotListableError, match="names no solver"):
        _ = blend(solver="CLARABEL").vertices


def test_it_takes_a_printed_plan_and_names_a_broken_constraint_as_it_was_written():
    with pytest.warns(RoundingWarning, match="rounded for print"):
        assert blend().regret([0.66667, 0], [5, 1]).item() == 0
    with pytest.raises(ValueError, match=r"Decision 1 .* breaks constraint 1 \(var\d+\[0\] \+ 7"):
        blend().regret([[0.66667, 0], [0, 0.5]], [5, 1])


def test_a_newsvendor_reuses_its_bases_and_keeps_its_margins():
    order, demand = cp.Variable(3, nonneg=True), cp.Parameter(3)
    cost = cp.sum(cp.pos(order - demand) + 3 * cp.pos(demand - order))
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cost)), order, demand)
    y = np.random.default_rng(0).uniform(5, 15, (2000, 3))
    assert problem.regret([10] * 3, y).numpy() == pytest.approx(np.maximum(10 - y, 3 * (y - 10)).sum(1))
    assert problem.solves < 20
    assert problem.solve_stochastic(y[:101]).numpy() == pytest.approx(np.quantile(y[:101], 0.75, axis=0))
    assert problem.has_margins and not problem.has_recourse


def everything(**options):
    z, sites = cp.Variable((2, 2), bounds=[-1, np.array([[3, np.inf], [2, 2]])]), cp.Variable(2, boolean=True)
    extra = cp.Variable(2, nonneg=True)
    y, yields, stock = cp.Parameter((2, 2)), cp.Parameter(2, value=[1.0, 2]), cp.Parameter()
    cost = cp.sum(cp.multiply(y, z)) + cp.norm1(z.T[::-1, 0] - stock) + cp.sum_largest(z, 2) + cp.trace(z) / 4 + y[0, 1]
    cost += (
        cp.max(cp.hstack([cp.cumsum(z[0]), cp.diag(z)])) - cp.min(cp.minimum(z, 1), axis=0) @ [1, 2] + 3 * cp.sum(extra)
    )
    rules = [sparse.csr_array([[1.0, 0, 2, 1]]) @ cp.vec(z, order="F") <= 9, cp.sum(z, axis=1) <= 5 * sites]
    rules += [cp.multiply(yields, z[[0, 1], [1, 0]]) + extra >= 2, cp.norm(z[np.eye(2) > 0], "inf") <= 4]
    model = cp.Problem(cp.Maximize(-cost - cp.sum(sites)), rules)
    return tc.ConvexProgram(model, [z, sites], [y, yields], known=stock, **options)


@pytest.mark.filterwarnings("ignore::torchcredo.core.diagnostics.FewRowsWarning")
def test_it_is_saved_whole(tmp_path):
    rng = np.random.default_rng(0)
    y, known, plan = rng.uniform(0.5, 1.5, (10, 6)), rng.random((10, 1)), [0, 1, 1, 0, 1, 1]
    problem = everything(scenario_names="abcdef", budget=7)
    regrets = problem.regret(plan, y, known)
    assert regrets[:4].numpy() == pytest.approx(everything(solver="SCIP").regret(plan, y[:4], known[:4]).numpy())
    tc.Credo(problem, epsilon=1).calibrate(y, known=known).save(tmp_path / "model.credo")

    loaded = tc.Credo.load(tmp_path / "model.credo").problem
    assert torch.allclose(loaded.regret(plan, y, known), regrets, rtol=0, atol=1e-12)
    assert (type(loaded), loaded.scenario_names, loaded.budget) == (tc.ConvexProgram, list("abcdef"), 7)
    assert (loaded.file_costs.tolist(), loaded.file_known) == ([0, 0, 0, 0, 1, 2], None)
    with pytest.raises(ValueError, match="breaks constraint 1"):
        loaded.regret([0, 1, 1, 0, 0, 1], y, known)


def test_a_state_from_before_models_were_saved_still_knows_its_problem():
    state = describe_problem(blend(), torch.tensor([[5.0, 1], [1, 1]]).double(), None)
    old = {key: state[key] for key in ("kind", "dim", "scenario_dim", "maximize", "names", "scenario_names", "probe")}
    assert problem_difference(blend(), old | {"own_code": True}) is None


def test_an_atom_of_the_users_is_their_own_code():
    class Size(cp.abs):
        pass

    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

    z, y = cp.Variable(2), cp.Parameter(2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(CANON_METHODS, Size, CANON_METHODS[cp.abs])
        assert tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [Size(z) <= 1]), z, y).get_state()["own_code"]
