"""The same question gets the same answer, whatever came before, however it is labelled and however it is rounded."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.references import brute_vertices, random_polytope
from torchcredo.core.diagnostics import InfeasibleDecisionError, RoundingWarning

STORED = np.tril(np.ones((24, 24)))
BATTERY = {
    "A_ub": np.vstack([STORED, -STORED]),
    "b_ub": [4] * 24 + [0] * 24,
    "bounds": (-1, 1),
    "search": "alternating",
}
BATTERIES = {
    "plain": {},
    "integer": {"integrality": 1},
    "recourse": {"recourse": range(12, 24)},
    "known": {"known": {"b_ub": np.r_[np.ones(24), np.zeros(24)][:, None]}},
    "loading": {"loading": np.eye(24) / 3 + np.eye(24, k=1) / 7},
}


@pytest.mark.parametrize("kind", BATTERIES)
def test_tied_scenarios_get_the_same_solution_whatever_was_solved_before(kind):
    rng = np.random.default_rng(0)
    prices = rng.integers(30, 33, (12 if kind == "integer" else 60, 24)).astype(float)
    known = rng.integers(0, 3, (len(prices), 1)) if kind == "known" else None
    first = tc.LinearProgram(**BATTERY, **BATTERIES[kind]).solve(prices, known)
    used = tc.LinearProgram(**BATTERY, **BATTERIES[kind])
    used.regret(first[0], prices + 1, known)
    used.regret(first[0], prices[:5], None if known is None else known[:5])
    for row in rng.permutation(len(prices)):
        assert torch.equal(used.solve(prices[row], None if known is None else known[row]), first[row])


@pytest.mark.parametrize("search", ["vertices", "edges", "alternating"])
@pytest.mark.parametrize("plan", [[0.33333333, 0.66666667], [0.33333, 0.66667], [0.33333, 0.66666]])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_plan_as_a_solver_or_a_person_prints_it(plan, search, dtype):
    problem = tc.LinearProgram([[3, 0]], [1], [[1, 1]], [1], bounds=(0, 1), search=search)
    if dtype is np.float32 and plan[0] == 0.33333333:
        assert problem.regret(np.array(plan, dtype), [10, 20]) == 0
        return
    for _ in range(2):
        with pytest.warns(RoundingWarning, match="moved"):
            assert problem.regret(np.array(plan, dtype), [10, 20]) == 0


@pytest.mark.parametrize("style", ["{:.5g}", "{:.6f}", "{:.8g}", "{:.10e}"])
@pytest.mark.parametrize("seed", range(6))
def test_printed_vertices_are_the_vertices(seed, style):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 2 + seed % 3)
    b = b * 10.0 ** (seed % 3)
    corners, y = brute_vertices(A, b), rng.normal(size=(30, A.shape[1]))
    printed = [[float(style.format(entry)) for entry in corner] for corner in corners]
    with pytest.warns(RoundingWarning):
        regrets = tc.LinearProgram(A, b, search="edges").regret(printed, y).numpy()
    costs = y @ corners.T
    assert ((regrets == 0) == (costs == costs.min(1, keepdims=True))).all()


def test_only_a_change_within_the_last_of_five_digits_is_made():
    problem = tc.LinearProgram([[3, 0]], [1], [[1, 1]], [1], bounds=(0, 1))
    for plan in ([0.3333, 0.6667], [0.33332, 0.66668], [0.12345, 0.87655]):
        assert problem.regret(plan, [10, 20]).item() == pytest.approx(10 * (1 / 3 - plan[0]))
    for plan in ([0.3333, 0.6666], [0.33335, 0.66665]):
        with pytest.raises(InfeasibleDecisionError):
            problem.regret(plan, [10, 20])
    assert tc.LinearProgram([[3]], [100000], bounds=(0, None)).regret([33333], [-3]).item() == pytest.approx(1)
    assert tc.LinearProgram(bounds=[(0, 0.12345)]).regret([0.12345], [-1]) == 0


def test_a_printed_plan_that_is_no_vertex_is_made_feasible():
    shares = tc.LinearProgram(A_eq=[[1] * 4], b_eq=[1], bounds=(0, 1))
    with pytest.warns(RoundingWarning):
        assert shares.regret([0.33333, 0.33333, 0.33333, 0], [1, 2, 3, 4]).item() == pytest.approx(1, abs=1e-12)


def test_a_printed_plan_meets_a_known_constraint():
    problem = tc.LinearProgram([[3, 0]], [1], [[1, 1]], [0], bounds=(0, None), known={"b_eq": [[1]]})
    with pytest.warns(RoundingWarning):
        assert problem.regret([0.33333, 0.66666], [10, 20], known=[[1], [2]]).tolist() == [0, np.inf]


def test_one_float32_candidate_does_not_blur_the_others():
    y = 5e6 + np.array([[1.0, 0.0]])
    points = np.array([[0.7, 0.3], [0.3, 0.7], [0.45, 0.55]])
    linear = tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0.3, 0.7))
    for problem in (tc.FiniteProblem(points), linear):
        assert problem.regret(points.astype(np.float32), y)[0, :2].tolist() == pytest.approx([0.4, 0])
        assert (problem.margin(points.astype(np.float32), y)[0, :2] < 0).tolist() == [True, False]
    whole = torch.tensor([[1, 0], [0, 1], [0.3, 0.7]])
    for problem in (
        tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0, 1), search="alternating"),
        tc.OracleProblem(lambda cost: np.eye(2)[cost.argmin()], 2),
    ):
        assert problem.regret(whole, y)[0, :2].tolist() == [1, 0]


def test_changed_settings_take_effect_and_are_checked():
    def oracle(budget):
        return tc.OracleProblem(lambda cost: np.eye(3)[cost.argmin()], 3, budget=budget)

    def simplex(budget):
        return tc.LinearProgram(A_eq=[[1] * 3], b_eq=[1], bounds=(0, 1), integrality=1, search="region", budget=budget)

    for make in (oracle, simplex):
        problem = make(0)
        assert problem.margin_bounds([1, 0, 0], [0, 2, 3])[0] == 0
        problem.budget = 4000
        assert problem.margin([1, 0, 0], [0, 2, 3]).item() == pytest.approx(2**0.5)
        with pytest.raises(ValueError, match="budget"):
            problem.budget = -1

    cube = tc.LinearProgram(bounds=[(0, 1)] * 3, max_vertices=7)
    for name, value, route in [
        ("budget", 99, "edges"),
        ("max_vertices", 8, "vertices"),
        ("search", "region", "region"),
    ]:
        setattr(cube, name, value)
        assert cube.margin([0, 0, 0], [1, 2, 3]).item() == pytest.approx(1)
        assert cube.last_route.names == (route,)


def labelled_arguments():
    rng = np.random.default_rng(0)
    names, rows, inputs = list("abcd"), ["wood", "iron", "time"], ["u", "v"]
    return {
        "A_ub": pd.DataFrame(rng.uniform(1, 3, (3, 4)), rows, names),
        "b_ub": pd.Series([20.0, 25, 30], rows),
        "A_eq": pd.DataFrame([[1, -1, 0, 0], [0, 1, 1, -2]], ["pair", "mix"], names),
        "b_eq": pd.Series([0.5, 1], ["pair", "mix"]),
        "bounds": pd.DataFrame({"lower": [0, 0, 1, 0], "upper": [3, 4, 5, 6]}, names),
        "integrality": pd.Series([0, 0, 1, 0], names),
        "cost": pd.Series([-1.0, 2, -3, 1], names),
        "recourse": pd.Series([False, False, False, True], names),
        "uncertain": {
            "cost": pd.DataFrame(rng.normal(size=(4, 2)), names, inputs),
            "b_ub": pd.DataFrame(rng.normal(size=(3, 2)), rows, inputs),
        },
    }


@pytest.mark.parametrize("argument", [*list(labelled_arguments())[:-1], "cost of uncertain", "b_ub of uncertain"])
def test_any_labelled_argument_may_come_in_another_order(argument):
    arguments = labelled_arguments()
    y = pd.DataFrame(3 * np.random.default_rng(1).uniform(-1, 1, (8, 2)), columns=["u", "v"])
    problem = tc.LinearProgram(**arguments)
    plans = pd.DataFrame(problem.solve(y).numpy(), columns=problem.names)
    holder = arguments["uncertain"] if argument.endswith("of uncertain") else arguments
    value = holder[argument.split()[0]]
    holder[argument.split()[0]] = value.iloc[::-1, ::-1] if value.ndim == 2 else value.iloc[::-1]
    assert tc.LinearProgram(**arguments).regret(plans, y).numpy() == pytest.approx(problem.regret(plans, y).numpy())


def test_labels_count_without_a_labelled_matrix():
    cost = pd.Series({"a": 1.0, "b": -1.0})
    for bounds in (
        pd.Series({"b": (0, 5), "a": (2, 3)}),
        (pd.Series({"b": 0, "a": 2}), pd.Series({"a": 3, "b": 5})),
        pd.DataFrame({"b": [5, 0], "a": [3, 2]}, ["ub", "lb"]),
    ):
        assert tc.LinearProgram(cost=cost, bounds=bounds).solve([0, 0]).tolist() == [2, 5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A_ub": pd.DataFrame(np.eye(2)), "b_ub": pd.Series([1, 2])[::-1]}, "b_ub has the labels of A_ub in another"),
        ({"A_ub": pd.DataFrame(np.eye(2)), "b_ub": [1, 2], "cost": pd.Series([1, 2])[::-1]}, "another order"),
        ({"cost": pd.Series({"a": 1}), "A_eq": pd.DataFrame({"b": [1]}), "b_eq": [1]}, r"\['a'\], which A_eq lacks"),
        ({"cost": pd.Series({"a": 1}), "names": ["a", "b"]}, r"cost lacks the labels \['b'\]"),
    ],
)
def test_labels_that_do_not_fit_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.LinearProgram(**arguments)


def test_a_table_of_decisions_follows_its_labels():
    table = pd.DataFrame({"bus": [1, 0], "train": [0, 1]}, ["slow", "quick"])
    problem = tc.FiniteProblem(table, names=["train", "bus"], labels=pd.Series({"quick": "Rail", "slow": "Road"}))
    assert problem.label(problem.solve(pd.Series({"bus": 30, "train": 25}))) == "Rail"
    assert problem.vertices.tolist() == [[0, 1], [1, 0]]
    limits = pd.Series({"train": 5.0, "bus": 2.0})
    problem = tc.FiniteProblem(
        table, objective=lambda z, y: (z * (y >= y.new_tensor([2, 5]))).sum(-1), thresholds=limits
    )
    assert problem.margin([1, 0], [1.5, 0.0]).item() == pytest.approx(0.5)
