"""One decision for a set of scenarios, by the extensive form of a linear program."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchcredo as tc
from tests.problems.facilities import FARM, YIELDS, Facilities, transport
from tests.references import random_polytope
from torchcredo.core.diagnostics import InfeasibleScenarioError, SolverWarning


def newsvendor(short=9.0, **options):
    """A unit left over costs 1."""
    return tc.LinearProgram(
        A_eq=[[1, 1, -1]],
        b_eq=[0],
        bounds=(0, None),
        cost=[0, short, 1],
        uncertain={"b_eq": [[1]]},
        recourse=[1, 2],
        **options,
    )


def tail_mean(costs, weights, cvar):
    """By Rockafellar and Uryasev's formula, whose best threshold is one of the costs."""
    if not np.isfinite(costs).all():
        return np.inf
    return min(t + weights @ np.maximum(costs - t, 0) / (1 - cvar) for t in costs)


def test_the_farmer_of_birge_and_louveaux_with_uncertain_yields(tmp_path):
    (tmp_path / "farm.lp").write_text(FARM.format(*YIELDS))
    names = ["coef(feed_wheat, wheat)", "coef(feed_c*, corn)", "coef(*, beets)"]
    with pytest.raises(ValueError, match="nothing there matches"):
        tc.LinearProgram.from_file(tmp_path / "farm.lp", uncertain="coef(quota, wh*)")
    assert tc.LinearProgram.from_file(tmp_path / "farm.lp", uncertain=names).file_costs.tolist() == [2.5, 3, 1, 20]
    names[2] = "coef(harvest,beets)"
    farm = tc.LinearProgram.from_file(tmp_path / "farm.lp", uncertain=names, recourse=["buy*", "sell*"])
    assert farm.scenario_names == ["coef(feed_wheat, wheat)", "coef(feed_corn, corn)", "coef(harvest, beets)"]
    y = np.outer([0.8, 1.0, 1.2], YIELDS)
    for problem in (farm, tc.LinearProgram.from_state(farm.get_state())):
        plan = problem.solve_stochastic(y)
        assert plan.tolist() == pytest.approx([170, 80, 250])
        assert problem.objective(plan, y).mean().item() == pytest.approx(108390)
        assert problem.regret(plan, y).mean().item() == pytest.approx(7015.56, abs=0.005)
        assert problem.solve(y[1]).tolist() == pytest.approx([120, 80, 300])


def test_a_newsvendor_orders_the_weighted_quantile():
    rng = np.random.default_rng(0)
    y, weights = rng.integers(0, 30, (60, 5, 1)), rng.uniform(size=(60, 5)) * (rng.uniform(size=(60, 5)) < 0.8)
    expected = np.quantile(y[..., 0], 0.9, axis=0, weights=weights, method="inverted_cdf")
    assert newsvendor().solve_stochastic(y, weights=weights)[:, 0].tolist() == expected.tolist()


@pytest.mark.parametrize("cvar", [0, 0.7])
def test_facility_location_matches_brute_force(cvar):
    plants = Facilities.random(1)
    y = plants.scenarios(7)
    weights = np.random.default_rng(0).dirichlet(np.ones(7))
    best = np.argmin([tail_mean(costs, weights, cvar) for costs in plants.costs(y).T])
    assert plants.from_arrays().solve_stochastic(y, weights=weights, cvar=cvar).tolist() == plants.plans[best].tolist()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cvar", [0, 0.6])
def test_everything_varying_at_once_matches_a_form_built_by_hand(seed, cvar):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 4)
    cost, sign, count = rng.normal(size=4), (-1) ** seed, 5
    shapes = {"cost": (4,), "b_ub": b.shape, "A_ub": A.shape}
    moves = {
        part: 0.03 * rng.normal(size=(*shape, 3)) * (rng.uniform(size=(*shape, 1)) < 0.4)
        for part, shape in shapes.items()
    }
    problem = tc.LinearProgram(
        A,
        b,
        cost=cost,
        uncertain={part: move[..., :2] for part, move in moves.items()},
        known={part: move[..., 2:] for part, move in moves.items()},
        recourse=[2, 3],
        maximize=sign < 0,
    )
    y, known, weights = rng.uniform(-1, 1, (count, 2)), rng.uniform(-1, 1, 1), rng.dirichlet(np.ones(count))
    # The variables are the decision, each scenario's recourse, the threshold, and each scenario's excess.
    rows, sides = [], []
    for k, inputs in enumerate(np.c_[y, known.repeat(count)]):
        block = np.zeros((len(b) + 1, 3 + 3 * count))
        block[:, [0, 1, 2 + 2 * k, 3 + 2 * k]] = np.r_[
            A + moves["A_ub"] @ inputs, [sign * (cost + moves["cost"] @ inputs)]
        ]
        block[-1, [2 + 2 * count, 3 + 2 * count + k]] = -1
        rows.append(block)
        sides.append(np.r_[b + moves["b_ub"] @ inputs, 0])
    objective = np.r_[np.zeros(2 + 2 * count), 1, weights / (1 - cvar)]
    bounds = [(None, None)] * (3 + 2 * count) + [(0, None)] * count
    least = linprog(objective, np.vstack(rows), np.concatenate(sides), bounds=bounds).fun
    plan = problem.solve_stochastic(y, weights=weights, known=known, cvar=cvar)
    assert tail_mean(sign * problem.objective(plan, y, known).numpy(), weights, cvar) == pytest.approx(least, abs=1e-8)


def test_the_least_cvar_of_a_plain_program_hedges():
    problem = tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0, 1))
    assert problem.solve_stochastic([[0, 3], [1, 0]], cvar=0.5).tolist() == pytest.approx([0.75, 0.25])


def test_a_tied_plan_depends_neither_on_the_batch_nor_on_earlier_calls():
    y = np.random.default_rng(0).integers(0, 9, (12, 10, 4)) / 10
    for cvar in (None, 0.5):
        together = transport().solve_stochastic(y, cvar=cvar)
        assert torch.equal(transport().solve_stochastic(y[:, ::-1], cvar=cvar).flip(0), together)
        assert torch.equal(transport().solve_stochastic(y[::-1, 7], cvar=cvar), together[7])


def test_cases_are_shared_among_processes():
    y = np.random.default_rng(0).uniform(size=(5, 32, 1))
    assert torch.equal(newsvendor(n_jobs=2).solve_stochastic(y), torch.tensor(y.max(0)))


def test_no_plan_is_feasible_in_every_scenario():
    problem = tc.LinearProgram([[1], [-1]], [1, 0], cost=[1], uncertain={"b_ub": [[1], [-1]]})
    assert problem.solve_stochastic([[2.0], [2.5]]).tolist() == [2.5]
    with pytest.raises(InfeasibleScenarioError, match="case 1"):
        problem.solve_stochastic([[[2.0], [2.0]], [[2.5], [3.5]]])
    assert problem.solve_stochastic([[2.0], [3.5]], weights=[1, 0]).tolist() == [2]


def test_a_search_that_runs_out_of_time_gives_its_best_plan_and_says_so():
    rng = np.random.default_rng(0)
    weights = rng.integers(100, 1000, (5, 60))
    room = weights.sum(1) // 2
    problem = tc.LinearProgram(
        weights,
        room,
        bounds=(0, 1),
        integrality=1,
        cost=-weights.sum(0) - rng.uniform(size=60),
        uncertain={"b_ub": np.eye(5)},
        time_limit=0.3,
    )
    with pytest.warns(SolverWarning, match="may not be the best"):
        plan = problem.solve_stochastic(np.eye(5)).numpy()
    assert plan.any()
    assert (weights @ plan <= room).all()
