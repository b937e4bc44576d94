from math import inf

import gurobipy as gp
import numpy as np
import pulp
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from torchcredo.io.modellers import read_modeller


def rows(model):
    """Each constraint as `(lower, coefficients, upper)`, by name."""
    set_ = model.polyhedron
    sides = zip(set_.row_lower, set_.matrix.toarray().tolist(), set_.row_upper, strict=True)
    return dict(zip(model.constraint_names, sides, strict=True))


@pytest.fixture
def gurobi():
    with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as model:
        yield model


def plant(a, b, c):
    """The same objective and constraints, in any library's variables."""
    return 3 * a + 2 * b - c + 7, {"room": a + 2 * b <= 9, "need": b + c >= 1, "link": a - c == 2}


def check_plant(model):
    set_ = model.polyhedron
    assert (model.names, model.cost.tolist(), model.offset, model.maximize) == (list("abc"), [3, 2, -1], 7, True)
    assert (set_.lower.tolist(), set_.upper.tolist()) == ([0, 0, -inf], [4, 1, inf])
    assert set_.integer.tolist() == [True, True, False]
    assert list(rows(model).items()) == [
        ("room", (-inf, [1, 2, 0], 9)),
        ("need", (1, [0, 1, 1], inf)),
        ("link", (2, [1, 0, -1], 2)),
    ]
    assert [model.right_hand_side(row) for row in range(3)] == [9, 1, 2]


def pulp_plant():
    problem = pulp.LpProblem("plant", pulp.LpMaximize)
    a = problem.add_variable("a", 0, 4, "Integer")
    objective, constraints = plant(a, problem.add_variable("b", cat="Binary"), problem.add_variable("c"))
    problem += objective
    for name, constraint in constraints.items():
        problem += constraint, name
    return problem


def pyomo_plant():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(None, 4))
    m.b = pyo.Var(domain=pyo.Binary)
    m.c = pyo.Var()
    objective, constraints = plant(m.a, m.b, m.c)
    m.gain = pyo.Objective(expr=objective, sense=pyo.maximize)
    for name, constraint in constraints.items():
        m.add_component(name, pyo.Constraint(expr=constraint))
    return m


def gurobi_plant(model):
    variables = (
        model.addVar(ub=4, vtype="I", name="a"),
        model.addVar(vtype="B", name="b"),
        model.addVar(-inf, name="c"),
    )
    objective, constraints = plant(*variables)
    model.setObjective(objective, gp.GRB.MAXIMIZE)
    for name, constraint in constraints.items():
        model.addConstr(constraint, name)
    return variables


@pytest.mark.filterwarnings("error")
def test_the_three_libraries_give_the_same_model(gurobi, capfd):
    gurobi_plant(gurobi)
    for model in (pulp_plant(), pyomo_plant(), gurobi):
        check_plant(read_modeller(model))
    assert capfd.readouterr() == ("", "")


def test_pulp_constants_and_made_up_names():
    problem = pulp_plant()
    a, b, _ = problem.variables()
    problem += a + 5 >= 6
    problem += a <= b + 3
    problem += a <= np.int64(8)
    model = read_modeller(problem)
    assert list(rows(model).items())[3:] == [
        ("_C1", (1, [1, 0, 0], inf)),
        ("_C2", (-inf, [1, -1, 0], 3)),
        ("_C3", (-inf, [1, 0, 0], 8)),
    ]
    assert [model.right_hand_side(row) for row in (3, 4, 5)] == [6, 3, 8]


def test_pulp_with_no_objective_after_it_was_written(tmp_path):
    problem = pulp.LpProblem("bare")
    problem += problem.add_variable("x", 0, 1) >= 0.5
    problem.writeLP(str(tmp_path / "m.lp"))
    model = read_modeller(problem)
    assert (model.names, model.cost.tolist()) == (["x"], [0])


def test_pyomo_keeps_the_side_that_was_written():
    m = pyomo_plant()
    m.demand = pyo.Param(initialize=1, mutable=True)
    m.stock = pyo.Constraint(expr=5 + m.a >= m.demand)
    m.carry = pyo.Constraint(expr=m.a >= m.demand + m.c)
    m.turned = pyo.Constraint(expr=m.demand == m.a - m.b)
    m.pair = pyo.Constraint(expr=(m.demand, m.a, None))
    m.order = pyo.Constraint(expr=m.a >= m.b)
    m.zero = pyo.Constraint(expr=m.a - m.demand >= 0)
    m.band = pyo.Constraint(expr=(1, m.a + 1, m.demand))
    m.demand = 8
    model = read_modeller(m)
    assert list(rows(model).values())[3:] == [
        (3, [1, 0, 0], inf),
        (8, [1, 0, -1], inf),
        (8, [1, -1, 0], 8),
        (8, [1, 0, 0], inf),
        (-inf, [-1, 1, 0], 0),
        (8, [1, 0, 0], inf),
        (0, [1, 0, 0], 7),
    ]
    assert [model.right_hand_side(row) for row in range(3, 7)] == [8] * 4
    for row, message in [(7, "both sides"), (8, "0 on the right"), (9, "a range")]:
        with pytest.raises(ValueError, match=message):
            model.right_hand_side(row)


def test_pyomo_leaves_out_what_is_inactive_or_unused():
    m = pyomo_plant()
    m.spare = pyo.Var()
    m.off = pyo.Constraint(expr=m.spare**2 <= 1)
    m.other = pyo.Objective(expr=m.spare)
    m.part = pyo.Block()
    m.part.cap = pyo.Constraint(expr=m.a <= 0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for component in (m.off, m.other, m.part):
        component.deactivate()
    check_plant(read_modeller(m))


def test_pyomo_fixed_variables_indices_and_zero_costs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["b", "a"], [1], bounds=(0, 9))
    m.price = pyo.Var()
    m.cost = pyo.Objective(expr=m.price * (m.x["a", 1] + 1) + 2 * m.price + 0 * m.x["b", 1])
    m.cap = pyo.Constraint([7], rule=lambda m, _: m.x["a", 1] + m.price <= 5)
    m.price.fix(3)
    model = read_modeller(m)
    assert (model.names, model.cost.tolist(), model.offset) == (["x[b,1]", "x[a,1]", "price"], [0, 3, 2], 3)
    assert (model.polyhedron.lower[2], model.polyhedron.upper[2]) == (3, 3)
    assert rows(model) == {"cap[7]": (-inf, [0, 1, 1], 5)}
    assert m.price.fixed


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: pyo.Constraint(expr=m.a * m.b <= 1), "nonlinear term in extra"),
        (lambda m: pyo.Constraint(expr=abs(m.c) <= 1), "nonlinear term in extra"),
        (lambda m: pyo.Objective(expr=m.a), "several objectives"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "SOSConstraint, extra.*binary"),
        (lambda m: Disjunction(expr=[[m.a <= 1], [m.b <= 0]]), "Disjunct.*gdp.bigm"),
        (lambda m: pyo.LogicalConstraint(expr=m.flag), "LogicalConstraint"),
        (lambda m: pyo.Constraint(expr=m.a <= m.unset), "extra cannot be evaluated"),
        (lambda m: pyo.Constraint(expr=m.unset * m.a <= 1), "extra cannot be evaluated"),
        (lambda m: pyo.Constraint(expr=m.size <= 4), "gaps, size"),
        (lambda m: pyo.Constraint(expr=pyo.inequality(m.a, m.b, m.c)), "two constraints"),
        (lambda m: pyo.Constraint(expr=float("nan") * m.a + m.b <= 1), "missing|cannot be evaluated"),
    ],
)
def test_pyomo_refusals(make, message):
    m = pyomo_plant()
    m.x = pyo.Var([1, 2], bounds=(0, 1))
    m.flag = pyo.BooleanVar()
    m.unset = pyo.Param(mutable=True)
    m.sizes = pyo.Set(initialize=[1, 2, 5])
    m.size = pyo.Var(domain=m.sizes)
    m.extra = make(m)
    with pytest.raises(ValueError, match=message):
        read_modeller(m)


def test_gurobi_ranges_and_repeated_names(gurobi):
    a, b, _ = gurobi_plant(gurobi)
    gurobi.addRange(a + b, 1, 3, "band")
    gurobi.addConstr(a + 1 <= 4, "cap")
    gurobi.addConstr(b <= 1, "cap")
    assert list(rows(read_modeller(gurobi)).items())[3:] == [
        ("band", (1, [1, 1, 0], 3)),
        ("cap[0]", (-inf, [1, 0, 0], 3)),
        ("cap[1]", (-inf, [0, 1, 0], 1)),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, a, b: m.setObjective(a * a), "quadratic objective"),
        (lambda m, a, b: m.addConstr(a * b <= 1), "quadratic constraints"),
        (lambda m, a, b: m.addSOS(1, [a, b]), "SOS"),
        (lambda m, a, b: m.addConstr((b == 1) >> (a <= 0)), "indicator"),
        (lambda m, a, b: m.addVar(1, 2, vtype="S", name="lot"), "semi-continuous variable, lot"),
        (lambda m, a, b: m.setPWLObj(a, [0, 1, 4], [0, 2, 3]), "piecewise"),
        (lambda m, a, b: m.setObjectiveN(a, 1), "several objectives"),
        (lambda m, a, b: m.setAttr("NumScenarios", 2), "scenarios"),
        (lambda m, a, b: m.setParam("LazyConstraints", 1), "callback"),
        (lambda m, a, b: m.addVar(2, 1, name="odd"), "odd must lie between 2 and 1"),
    ],
)
def test_gurobi_refusals(gurobi, change, message):
    change(gurobi, *gurobi_plant(gurobi)[:2])
    with pytest.raises(ValueError, match=message):
        read_modeller(gurobi)


def test_other_refusals():
    problem = pulp_plant()
    problem.sos1["s"] = dict(zip(problem.variables(), [1, 2, 3], strict=True))
    for model, message in [
        (problem, "SOS"),
        (pulp.LpProblem("empty"), "no variables"),
        (pyo.AbstractModel(), "create_instance"),
        (pyo.ConcreteModel(), "no active objective"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_modeller(model)
    with pytest.raises(TypeError, match="from_file"):
        read_modeller("plant.lp")
