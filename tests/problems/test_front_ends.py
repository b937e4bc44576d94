"""The same few problems through every way of stating one, against SciPy's solver on the arrays. Data are simulated."""

import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import torchcredo as tc


@dataclass(eq=False)
class Statement:
    """Optimise `cost . x` over `A x <= b` and `0 <= x <= upper`. The first `dim` variables are decided now.

    An input is named `x3` if it replaces a cost, and `r1` if it replaces a right-hand side. Every front end that takes
    a constant adds 7.
    """

    cost: list
    A: list
    b: list
    upper: list
    dim: int
    uncertain: list
    known: list = ()
    integer: list = ()
    maximize: bool = False

    def __post_init__(self):
        self.cost, self.A, self.b, self.upper = (np.array(v, float) for v in (self.cost, self.A, self.b, self.upper))
        self.columns = [f"x{j}" for j in range(len(self.cost))]
        self.rows = [f"r{i}" for i in range(len(self.b))]
        self.whole = np.isin(np.arange(len(self.cost)), self.integer)
        self.sign = -1 if self.maximize else 1
        self.roles = {"uncertain": self.uncertain, "known": self.known or None}
        self.roles["recourse"] = self.columns[self.dim :] or None

    def loading(self, names):
        """`[n + m, inputs]`: where the inputs go among the costs and the right-hand sides."""
        return np.equal.outer(np.array(self.columns + self.rows, object), np.array(names, object)).astype(float)

    def data(self, inputs):
        """The costs and the right-hand sides at `[y, known]`, which may be a cvxpy expression."""
        loading = self.loading([*self.uncertain, *self.known])
        both = np.r_[self.cost, self.b] * (1 - loading.sum(1)) + loading @ inputs
        return both[: len(self.cost)], both[len(self.cost) :]

    def draw(self, names, *shape):
        own = np.r_[self.cost, self.b] @ self.loading(names)
        return own * np.random.default_rng(len(names)).uniform(0.5, 1.5, (*shape, len(names)))

    def best(self, scenarios, known, weights=(1.0,), cvar=0.0, plan=None):
        """The least CVaR, which at level 0 is the mean, and its plan. The variables end with t and the excesses."""
        count, later = len(scenarios), len(self.cost) - self.dim
        column = np.hstack(
            [np.tile(np.arange(self.dim), (count, 1)), self.dim + np.arange(count * later).reshape(count, -1)]
        )
        width = column.max() + 1
        pick = np.eye(width + 1 + count)
        constraints = []
        for k, y in enumerate(scenarios):
            cost, b = self.data(np.r_[y, known])
            excess = self.sign * cost @ pick[column[k]] - pick[width] - pick[width + 1 + k]
            constraints += [LinearConstraint(self.A @ pick[column[k]], ub=b), LinearConstraint(excess, ub=0)]
        lower, upper, whole = np.zeros(len(pick)), np.full(len(pick), np.inf), np.zeros(len(pick))
        upper[column], whole[column], lower[width] = self.upper, self.whole, -1e4
        if plan is not None:
            lower[: self.dim] = upper[: self.dim] = plan
        objective = np.r_[np.zeros(width), 1, np.divide(weights, 1 - cvar)]
        options = {"mip_rel_gap": 0}
        found = milp(
            objective, integrality=whole, bounds=Bounds(lower, upper), constraints=constraints, options=options
        )
        return (self.sign * found.fun, found.x[: self.dim]) if found.success else (self.sign * np.inf, None)


STATEMENTS = {
    "costs alone": Statement([-3, -2.5, -4], [[1, 1, 2], [2, 1, 1]], [4, 5], [3, 3, 3], 3, ["x0", "x1", "x2"]),
    "a knapsack": Statement(
        [6, 5, 8, 4], [[3, 2, 4, 2]], [7], [1, 1, 1, 2], 4, ["x0", "x1", "x2"], integer=range(4), maximize=True
    ),
    "known inputs": Statement(
        [3, 2.5, 1], [[1, 1, 1], [2, 1, 0]], [4, 5], [3, 3, 3], 3, ["x0", "x1"], ["x2", "r0"], (), True
    ),
    "an uncertain constraint": Statement([2, 3], [[-1, -1], [1, -2]], [-4, 1], [9, 9], 2, ["x0", "r0"]),
    "recourse": Statement(
        [1, 1.5, 4, 3], [[-1, 0, -1, 0], [0, -1, 0, -1], [1, 1, 0, 0]], [-5, -3, 8], [20] * 4, 2, ["r0", "r1"], ["x2"]
    ),
    "sites": Statement(
        [9, 6, 1, 2],
        [[-8, 0, 1, 0], [0, -5, 0, 1], [0, 0, -1, -1]],
        [0, 0, -6],
        [1, 1, 20, 20],
        2,
        ["x2", "r2"],
        (),
        [0, 1],
    ),
    "integer recourse": Statement([-1, -4], [[-1, -3]], [-7], [20, 20], 1, ["r0"], integer=[1], maximize=True),
}


def arrays(s, folder):
    cost, b = s.data(np.zeros(len(s.uncertain) + len(s.known)))
    parts = (np.split(s.loading(names), [len(cost)]) for names in (s.uncertain, s.known))
    uncertain, known = ({key: part for key, part in zip(["cost", "b_ub"], p, strict=True) if part.any()} for p in parts)
    return tc.LinearProgram(
        s.A,
        b,
        bounds=[(0, upper) for upper in s.upper],
        integrality=s.whole,
        cost=cost,
        uncertain=uncertain,
        known=known,
        recourse=range(s.dim, len(cost)),
        maximize=s.maximize,
    )


def lp_file(s, folder):
    def terms(row):
        return " ".join(f"{value:+} {name}" for value, name in zip(row, s.columns, strict=True) if value)

    lines = ["Maximize" if s.maximize else "Minimize", f" total: {terms(s.cost)} + 7", "Subject To"]
    lines += [f" r{i}: {terms(row)} <= {s.b[i]}" for i, row in enumerate(s.A)]
    lines += ["Bounds", *(f" x{j} <= {upper}" for j, upper in enumerate(s.upper))]
    lines += ["General", *(f" x{j}" for j in s.integer), "End", ""]
    (folder / "model.lp").write_text("\n".join(lines))
    return tc.LinearProgram.from_file(folder / "model.lp", **s.roles)


def mps_file(s, folder):
    lines = ["NAME model", "OBJSENSE", " MAX" if s.maximize else " MIN", "ROWS", " N total"]
    lines += [*(f" L {row}" for row in s.rows), "COLUMNS"]
    for j, entries in enumerate(np.vstack([s.cost, s.A]).T):
        lines += [f" x{j} {row} {value}" for row, value in zip(["total", *s.rows], entries, strict=True) if value]
    lines += ["RHS", " rhs total -7", *(f" rhs r{i} {side}" for i, side in enumerate(s.b)), "BOUNDS"]
    lines += [f" {'UI' if s.whole[j] else 'UP'} bound x{j} {upper}" for j, upper in enumerate(s.upper)]
    (folder / "model.mps").write_text("\n".join([*lines, "ENDATA", ""]))
    return tc.LinearProgram.from_file(folder / "model.mps", **s.roles)


def dot(row, variables):
    return sum(value * variable for value, variable in zip(row.tolist(), variables, strict=True) if value)


def pulp_model(s, folder):
    pulp = pytest.importorskip("pulp")
    model = pulp.LpProblem("model", pulp.LpMaximize if s.maximize else pulp.LpMinimize)
    x = [
        model.add_variable(f"x{j}", 0, top, "Integer" if s.whole[j] else "Continuous") for j, top in enumerate(s.upper)
    ]
    model += dot(s.cost, x) + 7
    for i, row in enumerate(s.A):
        model += dot(row, x) <= float(s.b[i]), f"r{i}"
    return tc.LinearProgram.from_model(model, **s.roles)


def pyomo_model(s, folder):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    x = [pyo.Var(bounds=(0, top), domain=pyo.Integers if s.whole[j] else pyo.Reals) for j, top in enumerate(s.upper)]
    for name, variable in zip(s.columns, x, strict=True):
        model.add_component(name, variable)
    model.total = pyo.Objective(expr=dot(s.cost, x) + 7, sense=pyo.maximize if s.maximize else pyo.minimize)
    for i, row in enumerate(s.A):
        model.add_component(f"r{i}", pyo.Constraint(expr=dot(row, x) <= float(s.b[i])))
    return tc.LinearProgram.from_model(model, **s.roles)


def gurobi_model(s, folder):
    gp = pytest.importorskip("gurobipy")
    with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as model:
        x = [model.addVar(0, top, vtype="I" if s.whole[j] else "C", name=f"x{j}") for j, top in enumerate(s.upper)]
        model.setObjective(dot(s.cost, x) + 7, s.sign)
        for i, row in enumerate(s.A):
            model.addConstr(dot(row, x) <= s.b[i], f"r{i}")
        return tc.LinearProgram.from_model(model, **s.roles)


def cvxpy_model(s, folder, named=False):
    import cvxpy as cp

    x = [cp.Variable(integer=bool(whole), bounds=[0, top]) for whole, top in zip(s.whole, s.upper, strict=True)]
    inputs = {name: cp.Parameter() for name in [*s.uncertain, *s.known]}
    total = sum(inputs.get(f"x{j}", cost) * x[j] for j, cost in enumerate(s.cost)) + 7
    constraints = [dot(row, x) <= inputs.get(f"r{i}", s.b[i]) for i, row in enumerate(s.A)]
    model = cp.Problem(cp.Maximize(total) if s.maximize else cp.Minimize(total), constraints)
    uncertain, known = ([inputs[name] for name in names] for names in (s.uncertain, s.known))
    solver = "SCIP" if s.whole.any() else "CLARABEL"
    return tc.ConvexProgram(model, x[: s.dim], uncertain, known=known, solver=solver if named else None)


def oracle(s, folder):
    return tc.OracleProblem(
        lambda y, known=(): s.best([y], known)[1],
        s.dim,
        objective=lambda z, y, known=(): s.best([y], known, plan=z)[0] + 7,
        scenario_dim=len(s.uncertain),
        known_dim=len(s.known),
        maximize=s.maximize,
    )


FRONT_ENDS = {
    make.__name__: make for make in (arrays, lp_file, mps_file, pulp_model, pyomo_model, gurobi_model, oracle)
}
FRONT_ENDS |= {"cvxpy_model": cvxpy_model, "cvxpy_with_a_solver": partial(cvxpy_model, named=True)}
WEIGHTS = np.array([0.1, 0.4, 0.2, 0.3])


@cache
def reference(s):
    """Four scenarios for each of two cases, three plans, their costs `[4, 2, 3]` and the optima `[4, 2]`."""
    y, known = s.draw(s.uncertain, 4, 2), s.draw(s.known, 2)
    optima = [[s.best([y[k, case]], known[case]) for case in range(2)] for k in range(4)]
    plans = np.array([optima[0][0][1], optima[1][1][1], optima[3][0][1]])
    plans = np.where(s.whole[: s.dim], plans.round(), plans)
    costs = [s.best([y[k, case]], known[case], plan=plan)[0] for k, case in np.ndindex(4, 2) for plan in plans]
    return y, known, plans, np.reshape(costs, (4, 2, 3)), np.array([[value for value, _ in row] for row in optima])


@cache
def expected(s, case, cvar, plan=None):
    y, known, *_ = reference(s)
    return s.best(y[:, case], known[case], WEIGHTS, cvar, plan)[0]


@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.parametrize("name", STATEMENTS)
def test_every_front_end_gives_the_same_answers(name, front_end, tmp_path):
    s = STATEMENTS[name]
    problem = FRONT_ENDS[front_end](s, tmp_path)
    y, known, plans, costs, optima = reference(s)
    given = known if s.known else None
    constant = 0 if front_end == "arrays" else 7
    costs, optima = costs + constant, optima + constant

    assert problem.objective(plans, y, given).numpy() == pytest.approx(costs, abs=1e-5)
    regrets = s.sign * (costs - optima[..., None])
    found = problem.regret(plans, y, given).numpy()
    assert found == pytest.approx(regrets, abs=1e-5)
    best = problem.solve(y, given).flatten(0, 1)
    rows = best, y.reshape(8, -1), np.tile(known, (4, 1)) if s.known else None
    assert problem.objective(*rows, paired=True).numpy() == pytest.approx(optima.ravel(), abs=1e-5)
    assert problem.regret(*rows, paired=True).tolist() == [0] * 8

    for cvar in (0.0, 0.6):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", tc.CredoWarning)
            hedged = problem.solve_stochastic(y, weights=WEIGHTS, known=given, cvar=cvar).numpy()
        assert any("best among single scenarios" in str(w.message) for w in said) == (front_end == "oracle")
        for case, plan in enumerate(hedged):
            own = expected(s, case, cvar, tuple(plan.round(9)))
            if front_end == "oracle":
                singles = (s.best([row], known[case])[1].round(9) for row in y[:, case])
                assert s.sign * own <= min(s.sign * expected(s, case, cvar, tuple(one)) for one in singles) + 1e-5
            else:
                assert own == pytest.approx(expected(s, case, cvar), abs=1e-5)
