import copy
import pickle

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.references import brute_margins, subsets
from torchcredo.core.diagnostics import HeuristicWarning

WEIGHTS = np.array([[3, 4, 5, 2, 6]])
PACKS = subsets(5)[subsets(5) @ WEIGHTS[0] <= 10]


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_a_pyepo_knapsack(scale):
    import pyepo

    problem = tc.OracleProblem.from_pyepo(pyepo.model.knapsackModel(WEIGHTS, [10], backend="ortools"))
    y = np.random.default_rng(0).uniform(1, 5, (12, 5))
    z = PACKS[[(PACKS @ y.mean(0)).argmax()]]
    assert problem.maximize
    assert problem.margin(z, y * scale).numpy() / scale == pytest.approx(brute_margins(z, PACKS, -y), abs=1e-7)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert torch.equal(twin.solve(y), problem.solve(y))


def test_a_pyepo_shortest_path_takes_its_candidates_from_the_training_rows():
    import pyepo

    model, y = (
        pyepo.model.shortestPathModel((3, 3), backend="ortools"),
        np.random.default_rng(0).uniform(1, 2, (160, 12)),
    )
    y[:, 0] -= 0.8
    audit = tc.Credo(tc.OracleProblem.from_pyepo(model)).fit(y[:80]).calibrate(y[80:]).audit()
    optima = []
    for cost in y[80:]:
        model.setObj(cost)
        optima.append(np.asarray(model.solve()[0]))
    assert audit.to_frame().observed_failures[0] == (np.array(optima) != audit.best.numpy()).any(1).sum()
    assert audit.best[0] == 1


def test_pyepo_with_partial_prediction():
    from pyepo import EPO, dsl

    z, c = dsl.Variable(5, vtype=EPO.BINARY), dsl.Parameter(2)
    fixed = np.array([0, 0, 3.1, 1.2, 4.3])
    model = dsl.Problem(dsl.Maximize(c @ z[:2] + fixed @ z), [WEIGHTS @ z <= 10]).compile("ortools")
    problem, y = tc.OracleProblem.from_pyepo(model), np.random.default_rng(0).uniform(0, 5, (10, 2))
    truth = brute_margins(PACKS[-3:], PACKS, y, 0.0, -fixed, -np.eye(5, 2))
    assert problem.margin(PACKS[-3:], y).numpy() == pytest.approx(truth, abs=1e-6)


def test_a_decision_that_beats_the_oracle_is_refused():
    problem = tc.OracleProblem(lambda cost: np.eye(2)[cost.argmin()], 2)
    for call in (problem.regret, problem.margin):
        with pytest.raises(ValueError, match="infeasible or solve is not exact"):
            call([0, 0], [1, 2])


def test_a_wrong_answer_and_missing_candidates():
    with pytest.raises(ValueError, match="only the decision"):
        tc.OracleProblem(lambda cost: (np.ones(2), 3.0), 2).solve([1, 2])
    with pytest.raises(ValueError, match=r"Pass candidate decisions. Or call fit"):
        tc.Credo(tc.OracleProblem(np.sign, 2)).calibrate([[1, 2]]).select()


def nearest_depot(y, known):
    return np.eye(3)[np.abs(y - known[0]).argmin()]


def distance(z, y, known):
    return z @ np.abs(y - known[0]) if z.sum() == 1 else np.inf


@pytest.mark.parametrize("sign", [1, -1])
def test_an_objective_with_known_inputs(sign):
    rng = np.random.default_rng(0)
    y, known = rng.normal(size=(2, 20, 3)), rng.normal(size=(20, 1))
    problem = tc.OracleProblem(
        nearest_depot, 3, objective=lambda *rows: sign * distance(*rows), known_dim=1, maximize=sign < 0, n_jobs=2
    )
    gaps = np.abs(y - known)
    assert problem.regret(np.eye(3), y, known).numpy() == pytest.approx(gaps - gaps.min(2, keepdims=True))
    assert problem.objective(np.eye(3), y, known).numpy() == pytest.approx(sign * gaps)
    assert problem.solve(y, known).argmax(2).tolist() == gaps.argmin(2).tolist()
    assert problem.regret([1, 1, 0], y[0], known).isinf().all()
    assert problem.solves == 40
    with pytest.raises(ValueError, match="calibrated"):
        problem.margin([1, 0, 0], y, known=known)


def test_known_inputs_with_the_default_objective():
    problem = tc.OracleProblem(lambda y, known: np.eye(3)[y[: int(known[0])].argmin()], 3, known_dim=1)
    assert problem.regret([1, 0, 0], [5, 4, 1], known=[[1], [2], [3]]).tolist() == [0, 1, 4]
    with pytest.warns(tc.CredoWarning, match="does better than the solver"):
        assert problem.regret([0, 0, 1], [5, 4, 1], known=[[2], [3]]).tolist() == [np.inf, 0]


def test_a_heuristic_may_be_beaten_and_says_what_regrets_mean():
    problem = tc.OracleProblem(lambda cost: np.eye(3)[cost[:2].argmin()], 3, exact=False)
    with pytest.warns(HeuristicWarning, match="in hindsight"):
        assert problem.regret(np.eye(3), [5, 4, 1]).tolist() == [1, 0, 0]
    assert not problem.has_margins


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"known_dim": 1}, r"solve\(y, known\)"),
        ({"objective": distance}, r"objective\(z, y\)"),
        ({"scenario_dim": 5}, "Pass an objective"),
        ({"objective": lambda z, y: z * y}, "one number"),
        ({"objective": lambda z, y: np.nan}, "objective is NaN at z="),
    ],
)
def test_bad_oracles(arguments, message):
    with pytest.raises(ValueError, match=message):
        tc.OracleProblem(lambda cost: np.eye(2)[cost.argmin()], 2, **arguments).regret([1, 0], [1, 2])
