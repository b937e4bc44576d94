"""A row replaces a value as the model stores it, so a sign that the user did not expect is said, in every front end."""

import numpy as np
import pytest

import torchcredo as tc

RECOURSE = {"uncertain": "balance", "recourse": ["rush", "left"]}
NAMES = ("order", "rush", "left")


def by_pulp(demand, folder, suffix=None):
    pulp = pytest.importorskip("pulp")
    model = pulp.LpProblem("stock")
    order, rush, left = (model.add_variable(name, 0) for name in NAMES)
    model += order + 3 * rush + left
    model += left == order + rush - demand, "balance"
    if suffix is None:
        return tc.LinearProgram.from_model(model, **RECOURSE)
    path = str(folder / f"stock.{suffix}")
    {"lp": model.writeLP, "mps": model.writeMPS}[suffix](path)
    return tc.LinearProgram.from_file(path, **RECOURSE)


def by_gurobi(demand, folder):
    gp = pytest.importorskip("gurobipy")
    with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as model:
        order, rush, left = (model.addVar(name=name) for name in NAMES)
        model.setObjective(order + 3 * rush + left)
        model.addConstr(left == order + rush - demand, "balance")
        return tc.LinearProgram.from_model(model, **RECOURSE)


def by_pyomo(demand, folder, uncertain="balance"):
    pyo = pytest.importorskip("pyomo.environ")
    m = pyo.ConcreteModel()
    m.order, m.rush, m.left = (pyo.Var(bounds=(0, None)) for _ in NAMES)
    m.demand = pyo.Param(initialize=demand, mutable=True)
    m.cost = pyo.Objective(expr=m.order + 3 * m.rush + m.left)
    m.balance = pyo.Constraint(expr=m.left == m.order + m.rush - m.demand)
    return tc.LinearProgram.from_model(m, **RECOURSE | {"uncertain": uncertain})


FRONT_ENDS = {
    "pulp": by_pulp,
    "lp": lambda *arguments: by_pulp(*arguments, "lp"),
    "mps": lambda *arguments: by_pulp(*arguments, "mps"),
    "gurobipy": by_gurobi,
    "pyomo": by_pyomo,
}


@pytest.fixture
def demand(rng):
    return rng.normal(10, 1, (31, 1))


@pytest.mark.parametrize("build", FRONT_ENDS.values(), ids=FRONT_ENDS)
def test_a_demand_that_is_subtracted_in_a_stock_balance(build, demand, tmp_path):
    problem = build(10, tmp_path)
    for call in (tc.Credo(problem).fit, tc.Credo(problem).calibrate, problem.solve_stochastic):
        with pytest.warns(tc.CredoWarning, match="'balance' is -10, but nearly every row of .* the opposite sign"):
            call(demand)
    assert problem.solve_stochastic(-demand).item() == pytest.approx(np.median(demand))
    tc.Credo(problem).calibrate(demand - 10)
    with pytest.warns(tc.CredoWarning, match="it is 0, which hides its sign"):
        build(0, tmp_path)


def test_a_pyomo_param_keeps_its_own_sign(demand):
    for placeholder in (0, 10):
        problem = by_pyomo(placeholder, None, uncertain="demand")
        assert problem.solve_stochastic(demand).item() == pytest.approx(np.median(demand))
    with pytest.warns(tc.CredoWarning, match="'demand' is 10, but nearly every row"):
        tc.Credo(problem).calibrate(-demand)


def test_cvxpy_parameters_and_known_inputs(demand):
    import cvxpy as cp

    z, cost, limit = cp.Variable(), cp.Parameter(value=-3.0), cp.Parameter(value=2.0)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cost * z), [z >= -99, z <= limit]), z, cost, known=limit)
    with pytest.warns(tc.CredoWarning, match="is -3, but nearly every row of y"):
        tc.Credo(problem).calibrate(demand, known=demand)
    with pytest.warns(tc.CredoWarning, match="is 2, but nearly every row of known"):
        tc.Credo(problem).calibrate(-demand, known=-demand)


def test_a_monitor_notices_one_outcome_with_another_sign(routes, windy):
    y = windy[1][:60].to_numpy()
    monitor = tc.Credo(routes).calibrate(y).monitor([1, 0])
    monitor.predict()
    with pytest.warns(tc.CredoWarning, match="opposite sign to every calibration row in 'ferry'"):
        monitor.observe(y[0] * [1, -1])
    # A value that dips below zero is no mirror image of the past ones.
    monitor.predict()
    monitor.observe([-1, 40])
