"""Linear programs with recourse, uncertain right-hand sides and known inputs."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog

import torchcredo as tc
from tests.problems.facilities import FARM, NAMED, YIELDS, Facilities
from tests.references import random_polytope
from torchcredo.core.diagnostics import (
    InfeasibleDecisionError,
    InfeasibleScenarioError,
    InfeasibleScenarioWarning,
    NoMarginsError,
)

STOCK = """Minimize
 total: order + 3 rush
Subject To
 demand: order + rush >= 10
 shelf: order <= 15
 lorry: rush <= 4
End
"""


@pytest.fixture
def write(tmp_path):
    def write(text, name="model.lp"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_the_farmer_of_birge_and_louveaux(write):
    regrets = []
    for weather in (0.8, 1.0, 1.2):
        path = write(FARM.format(*weather * YIELDS))
        farm = tc.LinearProgram.from_file(path, uncertain=["feed*"], recourse=["buy*", "sell*"])
        regrets.append(farm.regret([[170, 80, 250], [120, 80, 300]], farm.file_costs).tolist())
    assert farm.names == ["wheat", "corn", "beets"]
    assert np.transpose(regrets) == pytest.approx(np.array([[11130, 9250, 666.67], [4830, 0, 19666.67]]), abs=0.005)
    assert np.mean(regrets, 0)[0] == pytest.approx(7015.56, abs=0.005)
    assert regrets[1][1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_facility_location_matches_brute_force_however_it_is_written(seed, write):
    plants = Facilities.random(seed)
    y = plants.scenarios(6, seed)
    costs = plants.costs(y)
    regrets = costs - costs.min(1, keepdims=True)
    assert np.isinf(costs).any()
    named = [
        tc.LinearProgram.from_file(write(plants.lp_text()), **NAMED),
        tc.LinearProgram.from_file(write(plants.mps_text(), "model.mps"), **NAMED),
        tc.LinearProgram.from_model(plants.pulp_model(), **NAMED),
        tc.LinearProgram.from_model(plants.pyomo_model(), **NAMED),
    ]
    for problem in [*named, plants.from_arrays()]:
        found = problem.regret(plants.plans, y).numpy()
        assert found == pytest.approx(regrets, abs=1e-7)
        assert ((found == 0) == (regrets == 0)).all()
        assert problem.solve(y).tolist() == plants.plans[costs.argmin(1)].tolist()
    for problem in named:
        assert problem.objective(plants.plans, y).numpy() == pytest.approx(costs)
        assert problem.file_costs.tolist() == [*plants.shipping.ravel(), *plants.demand]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("recourse", [[], [1, 3]])
def test_everything_at_once_matches_a_loop_of_solves(seed, recourse):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 4)
    cost, sign = rng.normal(size=4), (-1) ** seed
    some = rng.uniform(size=(len(b), 1)) < 0.5
    uncertain = {"cost": rng.normal(size=(4, 3)), "b_ub": 0.1 * rng.normal(size=(len(b), 3)) * some}
    known = {"cost": rng.normal(size=(4, 2)), "b_ub": 0.1 * rng.normal(size=(len(b), 2)) * some}
    problem = tc.LinearProgram(A, b, cost=cost, uncertain=uncertain, known=known, recourse=recourse, maximize=sign < 0)
    y, k = rng.uniform(-1, 1, (2, 4, 3)), rng.uniform(-1, 1, (4, 2))
    z = problem.solve(y, k).numpy()[0]
    decided = np.setdiff1d(range(4), recourse)
    expected = np.empty((2, 4, 4))
    for draw, case, plan in np.ndindex(expected.shape):
        c = sign * (cost + uncertain["cost"] @ y[draw, case] + known["cost"] @ k[case])
        side = b + uncertain["b_ub"] @ y[draw, case] + known["b_ub"] @ k[case]
        own = linprog(c, A, side, np.eye(4)[decided], z[plan], bounds=(None, None))
        expected[draw, case, plan] = own.fun - linprog(c, A, side, bounds=(None, None)).fun if own.success else np.inf
    regrets = problem.regret(z, y, k).numpy()
    assert regrets == pytest.approx(expected, abs=1e-7)
    assert not regrets[0].diagonal().any()
    assert problem.regret(z.astype(np.float32), y, k)[0].diagonal().tolist() == [0] * 4

    assignment = [2, 1, 1, 3]
    paired = problem.regret(z[assignment], y[1], k, paired=True)
    assert paired.numpy() == pytest.approx(expected[1, range(4), assignment], abs=1e-7)


def test_a_fixed_constraint_refuses_a_plan_and_a_varying_one_fails_it(write):
    stock = tc.LinearProgram.from_file(write(STOCK), uncertain="demand", recourse="rush")
    assert stock.regret([8], [[7], [12], [13]]).tolist() == [1, 8, np.inf]
    with pytest.raises(InfeasibleDecisionError, match=r"Decision 1 .* row shelf by 1"):
        stock.regret([[8], [16]], [7])

    shelved = tc.LinearProgram.from_file(write(STOCK), uncertain="demand", known="shelf", recourse="rush")
    assert shelved.regret([16], [16], known=[[15], [16]]).tolist() == [np.inf, 0]
    assert (shelved.known_names, shelved.file_known.tolist(), shelved.recourse_names) == (["shelf"], [15], ["rush"])

    priced = tc.LinearProgram.from_file(write(STOCK), uncertain="rush", recourse="rush")
    assert priced.regret([6], [3]) == 8
    with pytest.raises(InfeasibleDecisionError, match=r"Decision 1 .* no values of the recourse"):
        priced.regret([[6], [5]], [3])


def test_a_row_with_nothing_feasible_is_named_and_loses_no_solves(write):
    stock = tc.LinearProgram.from_file(write(STOCK), uncertain="demand", recourse="rush")
    with pytest.raises(InfeasibleScenarioError, match="scenario 1"):
        stock.solve([[7], [20], [9]])
    with pytest.warns(InfeasibleScenarioWarning, match=r"scenario 1 .*\[20.0\]"):
        assert stock.regret([9], [[7], [20], [9]]).tolist() == [2, np.inf, 0]
    assert stock.solves == 3


def test_an_unbounded_row_is_told_from_an_empty_one():
    for integrality in (0, 1):
        moves = {"cost": [[1, 0], [0, 0]], "b_ub": [[0, 1]]}
        problem = tc.LinearProgram([[0, 1]], [0], bounds=(0, None), integrality=integrality, uncertain=moves)
        assert problem.regret([0, 0], [[1, 1], [-1, 1]]).tolist() == [0, np.inf]
        with pytest.raises(tc.SolverError, match="unbounded"):
            problem.solve([-1, 1])
        with pytest.raises(InfeasibleScenarioError):
            problem.solve([-1, -1])


@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
@pytest.mark.parametrize("amount", [1e-8, 1, 1e8])
def test_units_and_a_huge_shared_cost_change_no_verdict(money, amount):
    problem = tc.LinearProgram(
        [[-1, -1, 0]],
        [0],
        bounds=[(0, None), (0, None), (1, 1)],
        cost=[money, 3 * money, 1e15 * money * amount],
        uncertain={"b_ub": [[-1]]},
        recourse=[1, 2],
    )
    regrets = problem.regret([0.3 * amount], amount * np.array([[0.2999], [0.3], [0.3001]]))
    assert (regrets / (money * amount)).tolist() == pytest.approx([1e-4, 0, 2e-4], rel=1e-6, abs=0)


def test_a_whole_number_plan_that_is_one_unit_short_is_infeasible():
    problem = tc.LinearProgram([[-1]], [0], cost=[1], uncertain={"b_ub": [[-1]]})
    assert problem.regret([1e9], [[1e9 - 1], [1e9], [1e9 + 1]]).tolist() == [1, 0, np.inf]


def test_integer_recourse():
    lorries = tc.LinearProgram(
        [[-1, -5]], [0], bounds=(0, None), integrality=[0, 1], cost=[1, 8], uncertain={"b_ub": [[-1]]}, recourse=[1]
    )
    assert lorries.regret([10], [[10], [11], [15], [16]]).tolist() == [0, 7, 3, 10]


def test_known_costs_without_recourse_take_no_solve_for_a_cost():
    problem = tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0, 1), known={"cost": [[1], [0]]})
    assert problem.objective(np.eye(2), [1, 2], known=[[0], [5]]).tolist() == [[1, 2], [6, 2]]
    assert problem.solves == 0
    assert problem.regret(np.eye(2), [1, 2], known=[[0], [5]]).tolist() == [[0, 1], [4, 0]]
    assert problem.vertices.tolist() == [[0, 1], [1, 0]]


def test_uncertain_constraints_have_no_margins_and_no_vertices(write):
    stock = tc.LinearProgram.from_file(write(STOCK), uncertain="demand")
    with pytest.raises(NoMarginsError, match="calibrated"):
        stock.margin([10, 0], [10])
    with pytest.raises(ValueError, match="cannot be listed"):
        _ = stock.vertices


def test_names_and_patterns(write):
    plants = Facilities.random(0, 2, 2)
    path = write(plants.lp_text())
    assert tc.LinearProgram.read_names(path).constraints == ["room_0", "room_1", "demand_0", "demand_1"]
    assert tc.LinearProgram.read_names(plants.pyomo_model()).variables[:3] == ["open[0]", "open[1]", "ship[0,0]"]
    problem = tc.LinearProgram.from_file(path, uncertain=["demand_1", "ship_*_0"], known="open*", recourse="s*")
    assert problem.scenario_names == ["demand_1", "ship_0_0", "ship_1_0"]
    assert (problem.names, problem.known_names) == (["open_0", "open_1"],) * 2
    y = pd.DataFrame([[2.0, 1.0, 1.0]], columns=["ship_1_0", "ship_0_0", "demand_1"])
    known = pd.DataFrame({"open_1": [1.0], "open_0": [99.0]})
    assert problem.objective([1, 0], y, known) == problem.objective([1, 0], [[1, 1, 2]], [99, 1]) < np.inf
    assert tc.LinearProgram.from_file(path, known="open*").scenario_names == problem.recourse_names
    assert tc.LinearProgram.from_model(plants.pyomo_model(), uncertain="ship[*,1]").scenario_dim == 2


def test_a_name_that_a_variable_and_a_constraint_share(write):
    path = write(STOCK.replace("lorry", "rush"))
    with pytest.warns(tc.CredoWarning, match=r"rhs\(rush\)"):
        assert tc.LinearProgram.from_file(path, uncertain=["rush", "demand"]).file_costs.tolist() == [3, 10]
    problem = tc.LinearProgram.from_file(path, uncertain=["rhs(rush)", "cost(rush)"])
    assert (problem.scenario_names, problem.file_costs.tolist()) == (["rhs(rush)", "rush"], [4, 3])


def test_a_right_hand_side_is_the_one_that_was_written():
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.order = pyo.Var(domain=pyo.NonNegativeReals)
    m.total = pyo.Objective(expr=m.order)
    m.demand = pyo.Constraint(expr=m.order + 5 >= 20)
    problem = tc.LinearProgram.from_model(m, uncertain="demand")
    assert (problem.file_costs.tolist(), problem.solve([30]).tolist()) == ([20], [25])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"uncertain": ["demnad"]}, r"nothing there matches \['demnad'\]. The closest name is 'demand'"),
        ({"known": ["price*"]}, r"known must name .* \['price\*'\]"),
        ({"recourse": ["demand"]}, r"recourse must name variables of .* \['demand'\]"),
        ({"recourse": "*"}, "every variable"),
        ({"uncertain": ["d*", "demand"]}, r"\['demand'\] more than once"),
        ({"uncertain": "demand", "known": "d*"}, "both uncertain and known"),
        ({"uncertain": []}, "Nothing in .* is uncertain"),
        ({"uncertain": [0]}, "names as text"),
        ({"mip_gap": 5}, "mip_gap"),
    ],
)
def test_bad_names(write, arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.LinearProgram.from_file(write(STOCK), **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"uncertain": ["demand"]}, "must map any of"),
        ({"uncertain": {"A_ub": [[1]]}}, "shape of A_ub"),
        ({"uncertain": {"b_eq": [[1]]}}, "no A_eq"),
        ({"uncertain": {"b_ub": [[1], [1]]}}, "a row for each of the 1 entries of b_ub"),
        ({"known": {"b_ub": [1]}}, r"known\['b_ub'\] must be a matrix"),
        ({"uncertain": {"b_ub": [[1]], "cost": np.eye(2)}}, "their widths"),
        ({"uncertain": {"cost": np.eye(2)}, "loading": np.eye(2)}, "Give one of them"),
        ({"known": {"cost": np.eye(3)}}, "agree on the number of variables"),
        ({"recourse": [2]}, "positions below 2"),
        ({"recourse": [1, 1]}, "repeats a position"),
        ({"recourse": "rush"}, "matches no variable"),
        ({"recourse": [True, True]}, "every variable"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.LinearProgram([[1, 1]], [1], bounds=(0, None), **arguments)


def test_the_state_and_copies_give_the_same_regrets(write):
    plants = Facilities.random(1)
    named = {"uncertain": ["ship*", "demand*"], "known": ["open_0", "room_1"], "recourse": "ship*"}
    problem = tc.LinearProgram.from_file(write(plants.lp_text()), **named, time_limit=60)
    y, known = plants.scenarios(3), [30, 2]
    expected = problem.regret(plants.plans[-2:], y, known)
    restored = tc.LinearProgram.from_state(problem.get_state())
    for name in ("names", "scenario_names", "known_names", "recourse_names", "time_limit"):
        assert getattr(restored, name) == getattr(problem, name)
    assert torch.equal(restored.file_known, problem.file_known)
    for twin in (restored, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert torch.equal(twin.regret(plants.plans[-2:], y, known), expected)
