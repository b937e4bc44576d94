"""Named values of a modelling library's model vary as they do when the library's own model is changed."""

import numpy as np
import pulp
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, milp

import torchcredo as tc
from torchcredo.io.modellers import read_modeller

pytestmark = pytest.mark.filterwarnings("error")


def optimum(model, fixed=None):
    """The optimal value at the present values of the Params, with some variables fixed; infinite if there is none."""
    read = read_modeller(model)
    region = read.polyhedron
    lower, upper = region.lower.copy(), region.upper.copy()
    for name, value in (fixed or {}).items():
        column = read.names.index(name)
        lower[column], upper[column] = max(lower[column], value), min(upper[column], value)
    rows = LinearConstraint(region.matrix, region.row_lower, region.row_upper)
    result = milp(read.cost, constraints=rows, bounds=(lower, upper))
    return result.fun + read.offset if result.success else np.inf


def farm():
    """Params in costs, coefficients, both sides, bounds, a range and the objective's constant."""
    m = pyo.ConcreteModel()
    m.crop = pyo.Param(["wheat", "corn"], initialize={"corn": 3.0, "wheat": 2.5}, mutable=True)
    m.need, m.price, m.rent = (pyo.Param(initialize=value, mutable=True) for value in (200.0, 170.0, 0.0))
    m.quota, m.scale = pyo.Param(initialize=90.0, mutable=True), pyo.Param(initialize=2.0, mutable=True)
    m.acres = pyo.Var(["wheat", "corn"], bounds=(0, 400))
    m.buy = pyo.Var(domain=pyo.NonNegativeReals)
    m.sell = pyo.Var(domain=pyo.NonNegativeReals, bounds=(m.quota - 85, m.scale * m.quota))
    m.keep = pyo.Var()
    m.harvest = pyo.Expression(expr=sum(m.crop[c] * m.acres[c] for c in m.acres))
    m.land = pyo.Constraint(expr=m.acres["wheat"] + m.acres["corn"] <= 500)
    m.feed = pyo.Constraint(expr=m.harvest + m.buy + m.rent / 4 >= m.need + m.sell + m.keep)
    m.store = pyo.Constraint(expr=(m.need / 10, m.keep + m.rent, m.quota))
    costs = (150 + m.rent) * m.acres["wheat"] + 230 * m.acres["corn"] + (m.price + 68) * m.buy
    m.cost = pyo.Objective(expr=costs - m.price * (m.sell - 3) - 20 * m.keep + m.need)
    return m


def test_params_vary_wherever_they_stand():
    m = farm()
    problem = tc.LinearProgram.from_model(
        m, uncertain=["crop", "need", "pri*", "quota"], known="rent", recourse=["buy", "sell", "keep"]
    )
    assert problem.scenario_names == ["crop[wheat]", "crop[corn]", "need", "price", "quota"]
    assert (problem.file_costs.tolist(), problem.file_known.tolist()) == ([2.5, 3, 200, 170, 90], [0])
    random = np.random.default_rng(0)
    for _ in range(8):
        y, rent = problem.file_costs.numpy() * random.uniform(0.7, 1.3, 5), random.uniform(0, 9)
        m.crop["wheat"], m.crop["corn"], m.need, m.price, m.quota, m.rent = *y, rent
        cost = optimum(m, {"acres[wheat]": 60, "acres[corn]": 30})
        assert problem.objective([60, 30], y, [rent]).item() == pytest.approx(cost)
        assert problem.regret([60, 30], y, [rent]).item() == pytest.approx(cost - optimum(m))


@pytest.mark.parametrize(
    ("term", "names"),
    [
        (lambda m: m.need**2, "need"),
        (lambda m: m.buy / m.need, "need"),
        (lambda m: m.need * m.price * m.buy, "need and price"),
        (lambda m: m.rent * m.buy * m.sell, "rent"),
        (lambda m: m.buy ** (m.rent + 1), "rent"),
        (lambda m: abs(m.rent - 1), "rent"),
        (lambda m: pyo.Expr_if(m.rent >= 1, m.buy, m.sell), "rent"),
    ],
)
def test_a_param_that_enters_nonlinearly_is_refused(term, names):
    m = farm()
    m.extra = pyo.Constraint(expr=m.keep + term(m) <= 1e6)
    with pytest.raises(ValueError, match=f"not linear in {names}"):
        tc.LinearProgram.from_model(m, uncertain=["need", "price"], known="rent")


def newsvendor(demand):
    m = pyo.ConcreteModel()
    m.demand = demand
    if demand.ctype is pyo.Var:
        m.demand.fix(10)
    m.order, m.short, m.over = (pyo.Var(bounds=(0, 50)) for _ in range(3))
    m.need = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.excess = pyo.Constraint(expr=m.order - m.over <= m.demand)
    m.cost = pyo.Objective(expr=3 * m.short + 2 * m.over)
    return m


@pytest.mark.parametrize("demand", [lambda: pyo.Param(initialize=10, mutable=True), pyo.Var])
def test_a_value_that_two_constraints_share_is_not_varied_in_one_in_silence(demand):
    m = newsvendor(demand())
    recourse = [name for name in tc.LinearProgram.read_names(m).variables if name != "order"]
    with pytest.warns(tc.CredoWarning, match=r"of need, which holds demand.* of excess.*param\(demand\)"):
        tc.LinearProgram.from_model(m, uncertain="need", recourse=recourse)
    for uncertain, y in (("param(demand)", [2]), (["need", "excess"], [2, 2])):
        assert tc.LinearProgram.from_model(m, uncertain=uncertain, recourse=recourse).regret([10], y) == 16
    with pytest.raises(ValueError, match="need is named, and so is demand"):
        tc.LinearProgram.from_model(m, uncertain=["need", "param(demand)"], recourse=recourse)


def test_params_that_cannot_vary_say_why():
    with pytest.raises(ValueError, match="mutable=True"):
        tc.LinearProgram.from_model(newsvendor(pyo.Param(initialize=10)), uncertain="demand")
    m = farm()
    with pytest.warns(tc.CredoWarning, match="cost of buy, which holds price"):
        tc.LinearProgram.from_model(m)
    m.price_cap = pyo.Constraint(expr=m.buy <= 900)
    with pytest.warns(tc.CredoWarning, match="taken for price_cap, and not for the Param price"):
        tc.LinearProgram.from_model(m, uncertain="price*")
    m.spare = pyo.Param(initialize=1, mutable=True)
    with pytest.warns(tc.CredoWarning, match="spare stands nowhere"):
        tc.LinearProgram.from_model(m, uncertain=["price", "spare"])
    m.quota = np.inf
    m.sell.setlb(0)
    with pytest.raises(ValueError, match="quota has the value inf"):
        tc.LinearProgram.from_model(m, uncertain="quota")


def test_a_fixed_variable_is_a_right_hand_side_on_the_right_and_is_warned_of_on_the_left():
    m = pyo.ConcreteModel()
    m.order, m.rush, m.left, m.d = (pyo.Var(bounds=(0, None)) for _ in range(4))
    m.d.fix(10)
    m.cost = pyo.Objective(expr=m.order + 3 * m.rush)
    m.demand = pyo.Constraint(expr=m.order + m.rush - m.left == m.d)
    options = {"uncertain": "demand", "recourse": ["rush", "left", "d"]}
    assert tc.LinearProgram.from_model(m, **options).regret([22], [12]).item() == pytest.approx(10)
    m.least = pyo.Constraint(expr=m.d >= 4)
    assert tc.LinearProgram.from_model(m, uncertain="least").file_costs == 4
    m.demand.set_value(m.order + m.rush - m.left - m.d == 0)
    with pytest.warns(tc.CredoWarning, match="fixed variable d stays on the left"):
        tc.LinearProgram.from_model(m, **options)


def pulp_stock(demand_of):
    model = pulp.LpProblem("stock")
    order, rush = (model.add_variable(name, 0) for name in ("order", "rush"))
    model += order + 3 * rush
    demand = demand_of(order + rush)
    model += demand, "demand"
    demand.changeRHS(30)
    return tc.LinearProgram.from_model(model, uncertain="demand", recourse="rush")


@pytest.mark.parametrize("placeholder", [10, np.int64(10)])
def test_pulp_change_rhs_gives_the_right_hand_side_that_pulp_solves_with(placeholder):
    problem = pulp_stock(lambda supply: supply >= placeholder)
    assert (problem.file_costs.item(), problem.regret([40], [30]).item()) == pytest.approx((30, 10))


def test_pulp_change_rhs_that_leaves_no_trace_is_warned_of():
    with pytest.warns(tc.CredoWarning, match="taken for 20, with -10 on the left, while PuLP solves with 30"):
        pulp_stock(lambda supply: supply - 10 >= 0)


def test_a_pulp_variable_is_whole_only_if_pulp_takes_it_for_whole():
    model = pulp.LpProblem("mix")
    model += model.add_variable("a", 0, 1, "continuous") + model.add_variable("b", 0, 1, "Integer")
    assert read_modeller(model).polyhedron.integer.tolist() == [False, True]
    model += model.add_variable("c", 0, 1, "integer") >= 0
    with pytest.warns(tc.CredoWarning, match="c the category 'integer', which PuLP solves as continuous"):
        assert read_modeller(model).polyhedron.integer.tolist() == [False, True, False]
