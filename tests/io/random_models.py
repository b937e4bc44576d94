"""Random feasible, bounded models with awkward names, built, written and solved by real modelling libraries."""

import warnings
from dataclasses import dataclass
from math import inf

import numpy as np

NAMES = [
    *("x[1,2]", "x[11,2]", "ship(A,B)", "New-York", "a.b", "cost$", "Zürich", "e1", "E", "x_1", "flow{3}", "it's"),
    *("end", "bin", "st", "max", "min", "free", "bounds", "general", "binary", "name", "RHS", "sos", "gen", "int"),
]
BOUNDS = [(0, inf), (-inf, inf), (-inf, 4), (-inf, -2), (-3, inf), (2, inf), (-3, 4), (0, 4), (-5, -2), (3, 3), (0, 0)]


@dataclass
class Variable:
    name: str
    lower: float
    upper: float
    kind: str
    cost: float


@dataclass
class Row:
    name: str
    coefficients: list
    lower: float
    upper: float


@dataclass
class Model:
    variables: list
    rows: list
    constant: float
    maximize: bool

    def objective(self, handles):
        return sum(variable.cost * handle for variable, handle in zip(self.variables, handles, strict=True))

    def constraints(self, handles):
        """Named comparisons in the library's own expressions, with a constant on the left of some."""
        for index, row in enumerate(self.rows):
            shift = index % 3
            body = sum(value * handle for value, handle in zip(row.coefficients, handles, strict=True) if value) + shift
            if row.lower == row.upper:
                yield row.name, body == row.lower + shift
                continue
            if row.lower > -inf:
                yield row.name, body >= row.lower + shift
            if row.upper < inf:
                yield f"{row.name}_up", body <= row.upper + shift


@dataclass
class Solved:
    live: object
    optimum: float
    files: list
    lost_constant: float = 0.0
    """What the library leaves out of its files."""


def random_model(seed, size=6):
    rng = np.random.default_rng(seed)
    variables = []
    point = []
    for name in rng.choice(NAMES, size, replace=False).tolist():
        kind = "CCIB"[rng.integers(4)]
        lower, upper = (0, 1) if kind == "B" else BOUNDS[rng.integers(len(BOUNDS))]
        variables.append(Variable(name, lower, upper, kind, int(rng.choice([-9, -4, -1, 1, 2, 4, 7])) / 4))
        point.append(float(np.clip(rng.integers(-6, 7), lower, upper)))
    rows = [Row(f"box{j}", np.eye(size)[j].tolist(), -9.5, 9.5) for j in range(size)]
    for name in rng.choice(NAMES, 3, replace=False).tolist():
        coefficients = rng.integers(-3, 4, size) / 2
        coefficients[rng.integers(size)] = 1
        value = float(coefficients @ point)
        below, above = [(0, 0), (inf, 1.5), (2.5, inf), (1, 2)][rng.integers(4)]
        rows.append(Row(name, coefficients.tolist(), value - below, value + above))
    return Model(variables, rows, float(rng.integers(-2, 3)) * 3.5, bool(rng.integers(2)))


def finite(bound):
    return None if abs(bound) == inf else bound


def with_pulp(model, folder):
    import pulp

    problem = pulp.LpProblem("random", pulp.LpMaximize if model.maximize else pulp.LpMinimize)
    kinds = {"C": "Continuous", "I": "Integer", "B": "Binary"}
    handles = [problem.add_variable(v.name, finite(v.lower), finite(v.upper), kinds[v.kind]) for v in model.variables]
    problem += model.objective(handles) + model.constant
    for name, constraint in model.constraints(handles):
        problem += constraint, name
    files = [folder / name for name in ("m.lp", "m.mps", "sense.mps")]
    problem.writeLP(str(files[0]))
    problem.writeMPS(str(files[1]))
    problem.writeMPS(str(files[2]), with_objsense=True)
    assert problem.solve(pulp.HiGHS(msg=False, gapRel=0)) == pulp.LpStatusOptimal
    return Solved(problem, problem.objective.value(), files, lost_constant=model.constant)


def with_pyomo(model, folder):
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    domains = {"C": pyo.Reals, "I": pyo.Integers, "B": pyo.Binary}
    handles = [pyo.Var(domain=domains[v.kind], bounds=(finite(v.lower), finite(v.upper))) for v in model.variables]
    for variable, handle in zip(model.variables, handles, strict=True):
        m.add_component({"name": "Name"}.get(variable.name, variable.name), handle)
    sense = pyo.maximize if model.maximize else pyo.minimize
    m.total = pyo.Objective(expr=model.objective(handles) + model.constant, sense=sense)
    constraints = dict(model.constraints(handles))
    m.rows = pyo.Constraint(list(constraints), rule=lambda _, name: constraints[name])
    files = [folder / name for name in ("m.lp", "m.mps", "plain.lp", "plain.mps")]
    for file in files:
        m.write(str(file), io_options={"symbolic_solver_labels": file.stem == "m"})
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 0}))
    return Solved(m, pyo.value(m.total), files)


def with_linopy(model, folder):
    import linopy

    m = linopy.Model()
    handles = []
    for v in model.variables:
        options = {"binary": True} if v.kind == "B" else {"lower": v.lower, "upper": v.upper, "integer": v.kind == "I"}
        handles.append(m.add_variables(coords=[[v.name]], dims=["at"], name=f"v{len(handles)}", **options).sum())
    for _, constraint in model.constraints(handles):
        m.add_constraints(constraint)
    m.add_objective(model.objective(handles), sense="max" if model.maximize else "min")
    files = [folder / name for name in ("m.lp", "m.mps", "plain.lp")]
    with warnings.catch_warnings(action="ignore"):
        for file in files:
            m.to_file(file, explicit_coordinate_names=file.stem == "m")
        assert m.solve("highs", io_api="direct", output_flag=False, mip_rel_gap=0)[1] == "optimal"
    return Solved(None, m.objective.value, files)


def with_gurobi(model, folder):
    import gurobipy as gp

    m = gp.Model(env=gp.Env(params={"OutputFlag": 0, "MIPGap": 0, "Threads": 1}))
    handles = [m.addVar(v.lower, v.upper, vtype=v.kind, name=v.name) for v in model.variables]
    m.setObjective(model.objective(handles) + model.constant, gp.GRB.MAXIMIZE if model.maximize else gp.GRB.MINIMIZE)
    for index, (name, constraint) in enumerate(model.constraints(handles)):
        m.addConstr(constraint, name).Lazy = int(index % 4 == 0)
    files = [folder / name for name in ("m.lp", "m.mps", "m.mps.gz")]
    for file in files:
        m.write(str(file))
    m.optimize()
    return Solved(m, m.ObjVal, files)


def with_ortools(model, folder):
    from ortools.linear_solver import pywraplp

    solver = pywraplp.Solver.CreateSolver("SCIP")
    handles = [solver.Var(v.lower, v.upper, v.kind != "C", v.name) for v in model.variables]
    (solver.Maximize if model.maximize else solver.Minimize)(model.objective(handles) + model.constant)
    for row in model.rows:
        constraint = solver.Constraint(row.lower, row.upper, row.name)
        for handle, value in zip(handles, row.coefficients, strict=True):
            constraint.SetCoefficient(handle, value)
    files = [folder / "m.lp", folder / "m.mps"]
    files[0].write_text(solver.ExportModelAsLpFormat(False), encoding="utf-8")
    files[1].write_text(solver.ExportModelAsMpsFormat(False, False), encoding="utf-8")
    assert solver.Solve() == solver.OPTIMAL
    return Solved(None, solver.Objective().Value(), files)


LIBRARIES = [with_pulp, with_pyomo, with_linopy, with_gurobi, with_ortools]
