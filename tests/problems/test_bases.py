"""Values and gradients from the pool of bases, against HiGHS, exact arithmetic and finite differences."""

import itertools
import warnings
from fractions import Fraction

import highspy
import numpy as np
import pytest
import torch
from scipy import sparse

import torchcredo as tc
from tests.problems.facilities import Facilities, transport
from tests.second_device import counting, on_second_device
from torchcredo.core.diagnostics import InfeasibleScenarioWarning, SolverWarning
from torchcredo.data.cases import Scenarios
from torchcredo.programs.base import Decisions
from torchcredo.programs.linear import parametric, pool

HOST = torch.device("cpu")


@pytest.fixture(params=["pool", "highs"])
def engine(request, monkeypatch):
    if request.param == "highs":
        monkeypatch.setattr(parametric, "_MOST_ROWS", 0)
    return request.param


def by_highs(cost, A, lower, upper, bounds, integer):
    solver = highspy.Highs()
    for name, value in {
        "output_flag": False,
        "presolve": "off",
        "mip_rel_gap": 0.0,
        "mip_feasibility_tolerance": 1e-9,
    }.items():
        solver.setOptionValue(name, value)
    A, columns = sparse.csr_array(A), np.arange(len(cost))
    solver.addVars(len(cost), *bounds.T)
    solver.changeColsCost(len(cost), columns, cost)
    solver.changeColsIntegrality(len(cost), columns, integer.astype(np.uint8))
    solver.addRows(len(lower), lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    solver.run()
    status = solver.getModelStatus().name
    return {"kOptimal": solver.getObjectiveValue(), "kInfeasible": np.inf, "kUnbounded": -np.inf}.get(status, np.nan)


def random_program(seed):
    """With every kind of bound and row. Odd seeds have small whole numbers, and so ties and degenerate vertices."""
    rng = np.random.default_rng(seed)
    rows, dim, equalities = rng.integers(2, 9), rng.integers(4, 14), rng.integers(0, 3)

    def numbers(*shape, density=0.6):
        values = rng.integers(-2, 3, shape) if seed % 2 else rng.normal(size=shape)
        return values * (rng.uniform(size=shape) < density) + 0.0

    kinds = np.array([[0, np.inf], [0, np.inf], [-1, 3], [-np.inf, 2], [-np.inf, np.inf], [1, 1], [0, 2]])
    bounds = kinds[np.r_[6, 6, rng.integers(0, 7, dim - 2)]]
    integer = (np.arange(dim) < 1 + seed % 3) & (seed % 10 == 0) & np.isfinite(bounds).all(1)
    A = numbers(rows + equalities, dim)
    b = A @ np.clip(0, *bounds.T) + np.r_[np.abs(numbers(rows)), np.zeros(equalities)]
    # The costs are dual feasible, so that few programs are unbounded.
    duals = np.r_[-np.abs(numbers(rows)), numbers(equalities)]
    reduced = np.abs(numbers(dim))
    cost = duals @ A + reduced * np.isfinite(bounds[:, 0]) - reduced[::-1] * np.isfinite(bounds[:, 1])
    moves = {"cost": 0.25 * numbers(dim, 3, density=0.3) * (seed % 5 == 1), "b": numbers(len(b), 3, density=0.4)}
    return A, b, rows, bounds, integer, cost, moves, numbers(6, 3, density=1)


@pytest.mark.parametrize("seeds", [range(start, start + 50) for start in range(0, 200, 50)], ids=str)
def test_random_programs_agree_with_highs(seeds):
    expected, left_to_highs = [], 0
    for seed in seeds:
        A, b, rows, bounds, integer, cost, moves, y = random_program(seed)
        # The same program in other units, for half of the seeds.
        rng = np.random.default_rng(seed)
        of_rows, of_columns = (10.0 ** (rng.integers(-6, 7, count) * (seed % 4 > 1)) for count in A.shape)
        of_columns[integer] = 1.0
        scaled, sides, loading = A * of_rows[:, None] * of_columns, b * of_rows, moves["b"] * of_rows[:, None]
        problem = tc.LinearProgram(
            scaled[:rows],
            sides[:rows],
            scaled[rows:],
            sides[rows:],
            bounds=bounds / of_columns[:, None],
            integrality=integer,
            cost=cost * of_columns,
            uncertain={"cost": moves["cost"] * of_columns[:, None], "b_ub": loading[:rows], "b_eq": loading[rows:]},
            recourse=range(2, len(cost)),
        )
        z = np.array([1.0, 0.0])
        held = np.r_[np.c_[z, z], bounds[2:]]
        # `objective` does not ask a decision to meet the fixed constraints that hold only its own entries.
        counts = [np.ones(len(b), dtype=bool), A[:, 2:].any(1) | moves["b"].any(1)]
        truth = []
        for row in y:
            upper = b + moves["b"] @ row
            lower = np.where(np.arange(len(b)) < rows, -np.inf, upper)
            costs = cost + moves["cost"] @ row
            stages = zip(counts, (bounds, held), strict=True)
            truth.append([by_highs(costs, A[used], lower[used], upper[used], box, integer) for used, box in stages])
        best = problem.program(HOST).solve(Scenarios.of(torch.tensor(y)), points=False).value[0]
        found = np.c_[best, problem.objective(z / of_columns[:2], y)]
        is_known = ~np.isnan(truth)
        assert found[is_known] == pytest.approx(np.array(truth)[is_known], rel=1e-7, abs=1e-7), seed
        expected += truth
        # Only HiGHS proves a program unbounded.
        left_to_highs += 0 if np.isneginf(found).any() else problem.solves
    assert np.isfinite(expected).mean() > 0.4
    assert np.isposinf(expected).mean() > 0.1
    assert left_to_highs < 0.1 * np.size(expected)


def exact_optimum(cost, A, b):
    """The least `cost . x` subject to `A x <= b`, and where, by trying every vertex in rational arithmetic."""
    rows = [[Fraction(entry) for entry in row] for row in np.c_[A, b]]
    best = (np.inf, None)
    for active in itertools.combinations(rows, len(cost)):
        system = list(active)
        for column in range(len(cost)):
            system[column:] = sorted(system[column:], key=lambda row: not row[column])
            if not system[column][column]:
                break
            pivot = [entry / system[column][column] for entry in system[column]]
            system = [[entry - row[column] * own for entry, own in zip(row, pivot, strict=True)] for row in system]
            system[column] = pivot
        else:
            x = [row[-1] for row in system]
            if all(np.dot(row[:-1], x) <= row[-1] for row in rows):
                best = min(best, (np.dot(list(map(Fraction, cost)), x), x), key=lambda pair: pair[0])
    return best


@pytest.mark.parametrize("whole", [False, True], ids=["continuous", "fixed charge"])
def test_entries_from_1e_minus_9_to_1e9_give_the_exact_regret_or_a_warning(engine, whole):
    """Cover two needs with three variables, under one more row that may be a big-M. The first variable is decided."""
    warned = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = 10 ** rng.uniform(-9, 9, (3, 3)) * [[-1, -1, -1], [-1, -1, 0], [0, 1, -1]]
        cost, y, z = (10 ** rng.uniform(-9, 9, count) for count in (3, 2, 1))
        bounds = [(0, None), (0, None), (0, 1 if whole else None)]
        moves = {"b_ub": -np.eye(3, 2)}
        problem = tc.LinearProgram(
            A, np.zeros(3), bounds=bounds, integrality=[0, 0, whole], cost=cost, uncertain=moves, recourse=[1, 2]
        )
        rows, sides = np.r_[A, -np.eye(3)], np.r_[-y, np.zeros(4)]

        def optimum(held, rows=rows, sides=sides, cost=cost):
            free = [column for column in range(3) if column not in held]
            rest = [
                Fraction(side) - sum(Fraction(row[j]) * Fraction(v) for j, v in held.items())
                for row, side in zip(rows, sides, strict=True)
            ]
            value, x = exact_optimum(cost[free], rows[:, free].astype(object), np.array(rest))
            point = {**held, **dict(zip(free, x or (), strict=False))}
            return value + sum(Fraction(cost[j]) * Fraction(v) for j, v in held.items()), point

        charges = [{2: 0}, {2: 1}] if whole else [{}]
        best, best_point = min((optimum(charge) for charge in charges), key=lambda pair: pair[0])
        own, own_point = min((optimum(charge | {0: z[0]}) for charge in charges), key=lambda pair: pair[0])
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            regret = problem.regret(z, y).item()
        if seen:
            warned += 1
            assert seen[0].category in (SolverWarning, InfeasibleScenarioWarning)
            assert regret >= (own - best) * (1 - 1e-6), seed
            continue
        differing = sum(cost[j] * (own_point[j] + best_point[j]) for j in own_point if own_point[j] != best_point[j])
        assert regret == pytest.approx(float(own - best), rel=1e-7, abs=1e-9 * float(differing)), seed
    assert warned <= 2


@pytest.mark.parametrize("search", ["auto", "alternating"])
def test_uncertain_costs_from_1e_minus_9_to_1e9_give_the_exact_regret_or_a_warning(search):
    """The decision is the best for other costs."""
    warned = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        A, b = -(10 ** rng.uniform(-9, 9, (2, 3))) * [[1, 1, 0], [1, 1, 1]], -(10 ** rng.uniform(-9, 9, 2))
        y, other = 10 ** rng.uniform(-9, 9, (2, 3))
        (best, best_point), (_, z) = (
            exact_optimum(cost, np.r_[A, -np.eye(3)], np.r_[b, 0, 0, 0]) for cost in (y, other)
        )
        expected = float(np.dot(list(map(Fraction, y)), z) - best)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            regret = tc.LinearProgram(A, b, bounds=(0, None), search=search).regret(list(map(float, z)), y).item()
        warned += bool(seen)
        differing = sum(cost * (own + rival) for cost, own, rival in zip(y, z, best_point, strict=True) if own != rival)
        assert regret >= expected * (1 - 1e-7) - 1e-9 * differing, seed
        assert seen or regret <= expected * (1 + 1e-7) + 1e-9 * differing, seed
    assert warned <= 2


def test_a_big_m_excuses_no_broken_constraint_of_a_decision():
    """`x <= 1e9 b` and `w + 1e9 b <= 1e9 + 5`."""
    problem = tc.LinearProgram(
        [[1, 0, -1e9], [0, 1, 1e9]], [0, 1e9 + 5], bounds=[(0, 99), (0, 99), (0, 1)], integrality=[0, 0, 1]
    )
    assert problem.regret([1, 5, 1], [1, -1, -100]).item() == 1
    for z, row in [([0.5, 0, 0], 0), ([0, 5.5, 1], 1)]:
        with pytest.raises(ValueError, match=f"breaks row {row}"):
            problem.regret(z, [1, 1, 1])
    assert problem.solve([1, -1, -100]).tolist() == [0, 5, 1]


@pytest.mark.parametrize("big", [1e3, 1e9, 1e13])
def test_a_big_m_does_not_waive_a_fixed_charge(engine, big):
    """Order at 1. Rushing costs 1.1 a unit and a fixed 100, and the shelf holds 20."""
    problem = tc.LinearProgram(
        [[-1, -1, 0], [0, 1, -big]],
        [0, 0],
        bounds=[(0, 20), (0, None), (0, 1)],
        integrality=[0, 0, 1],
        cost=[1, 1.1, 100],
        uncertain={"b_ub": [[-1], [0]]},
        recourse=[1, 2],
    )
    assert problem.regret([10.0], [[10.5], [20.5]]).tolist() == pytest.approx([100.05, 1.0])
    plan = problem.solve_stochastic([[10.0], [10.5]])
    assert plan.item() == pytest.approx(10.5)
    assert problem.regret(plan - 1e-13, [10.5]) == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_penalty_that_is_not_paid_excuses_no_regret(engine, dtype):
    """Two products. The first is just met, at the kink of a huge penalty, and the second is a little over."""
    problem = tc.LinearProgram(
        -np.c_[np.eye(2), np.eye(2)],
        [0, 0],
        bounds=(0, None),
        cost=[1, 1, 1e9, 1e9],
        uncertain={"b_ub": -np.eye(2)},
        recourse=[2, 3],
    )
    z = np.array([np.pi, 4.00390625], dtype)
    assert problem.regret(z, [float(z[0]), 4.0]).item() == pytest.approx(1 / 256)
    assert problem.regret(z, z.astype(float)).item() == 0


@pytest.mark.parametrize("method", ["run", "changeRowsBounds", "passModel", "getSolution"])
def test_regrets_are_the_same_after_ctrl_c_in_a_solve(method, monkeypatch):
    monkeypatch.setattr(parametric, "_MOST_ROWS", 0)
    real = getattr(highspy.Highs, method)
    y = [[1.5e5], [1.6e5], [1.7e5], [3e6]]
    for interrupted in range(2):
        problem = tc.LinearProgram(
            [[-1, -1]], [0], bounds=[(0, 2e6), (0, 1e8)], cost=[1, 3], uncertain={"b_ub": [[-1]]}, recourse=[1]
        )
        calls = itertools.count()

        def call(*arguments, calls=calls, interrupted=interrupted):
            result = real(*arguments)
            if next(calls) == interrupted:
                raise KeyboardInterrupt
            return result

        with monkeypatch.context() as patch:
            patch.setattr(highspy.Highs, method, call)
            with pytest.raises(KeyboardInterrupt):
                problem.regret([2e5], y)
        assert problem.regret([2e5], y).tolist() == pytest.approx([5e4, 4e4, 3e4, 3.6e6])


def test_regrets_depend_neither_on_the_batch_nor_on_earlier_calls():
    y = np.random.default_rng(0).integers(0, 6, (3000, 4)) / 10
    problem = transport()
    plans = problem.solve(y[:4])
    together = problem.regret(plans, y)
    assert problem.solves < 10
    assert 4 <= (together == 0).sum() < 3000
    assert torch.equal(problem.solve(y[:4]), transport().solve(y[:4]))
    backward = problem.regret(plans, y[::-1]).flip(0)
    for found, rows in [(backward, slice(None)), (transport().regret(plans, y[:9]), slice(9))]:
        assert torch.allclose(found, together[rows], rtol=0, atol=1e-12)
        assert torch.equal(found == 0, together[rows] == 0)


def test_the_pool_is_bounded_and_stale_bases_leave(monkeypatch):
    monkeypatch.setattr(pool, "_MOST_BASES", 16)
    monkeypatch.setattr(pool, "_STALE_AFTER", 100)
    problem, y = transport(), np.random.default_rng(0).uniform(0, 6, (600, 4))
    problem.objective([4, 4, 4], y)
    bases = problem.program(HOST)._recourse.pool
    assert 8 < len(bases) <= 16
    problem.objective([0.01, 0.01, 0.01], y + 1)
    assert len(bases) < 8


@pytest.mark.parametrize("whole", [False, True], ids=["continuous", "whole first stage"])
@pytest.mark.parametrize("moved", ["b_ub", "b_ub cost", "b_ub cost first", "b_ub cost A_ub"])
def test_gradients_match_finite_differences(engine, moved, whole):
    rng = np.random.default_rng(1)
    A = np.c_[-rng.uniform(0.2, 1, (3, 4)), -np.eye(3)]
    loadings = {
        "b_ub": rng.normal(size=(3, 3)),
        "cost": 0.1 * rng.normal(size=(7, 3)),
        "A_ub": 0.05 * rng.normal(size=(3, 7, 3)),
    }
    if "first" in moved:
        loadings["A_ub"][:, 2:] = 0
    parts = moved.replace("first", "A_ub").split()
    problem = tc.LinearProgram(
        A,
        [-5, -6, -7],
        bounds=[(0, 4)] * 4 + [(0, None)] * 3,
        integrality=(np.arange(7) < 2) & whole,
        cost=-np.r_[rng.uniform(1, 2, 4), 5, 6, 7],
        uncertain={part: loadings[part][..., :2] for part in parts},
        known={part: loadings[part][..., 2:] for part in parts},
        recourse=range(2, 7),
        maximize=True,
    )
    z, y, known = (
        torch.tensor(part, dtype=torch.float64, requires_grad=True)
        for part in ([[1.0, 2.0]], rng.normal(size=(2, 2)), rng.normal(size=(2, 1)))
    )
    assert torch.autograd.gradcheck(problem.objective, (z, y, known), fast_mode=True)
    assert torch.autograd.gradcheck(
        problem.regret, (z.detach() if whole else z, y, known), eps=1e-6 / np.e, fast_mode=True
    )


def test_an_infeasible_row_has_no_gradient_and_a_margin_that_leads_out(engine):
    """The lorry carries at most 4."""
    problem = tc.LinearProgram(
        [[-1, -1]], [0], bounds=[(0, 15), (0, 4)], cost=[1, 3], uncertain={"b_ub": [[-1]]}, recourse=[1]
    )
    z, y = torch.tensor([[8.0]], requires_grad=True), torch.tensor([[10.0], [13.0], [20.0]], requires_grad=True)
    with pytest.warns(InfeasibleScenarioWarning):
        regrets = problem.regret(z, y)
    assert regrets.tolist() == [[4], [np.inf], [np.inf]]
    assert [part.tolist() for part in torch.autograd.grad(regrets.sum(), (z, y))] == [[[-2]], [[2], [0], [0]]]
    margins = problem.program(HOST).feasibility_margin(Decisions(z.double()), Scenarios.of(y))[0, :, 0]
    assert margins.tolist() == pytest.approx([np.inf, -(0.5**0.5), -8 * 0.5**0.5])
    assert torch.autograd.grad(margins[1], z)[0].item() == pytest.approx(0.5**0.5)


def test_the_margin_of_a_row_without_recourse_is_a_distance_in_the_inputs():
    """`y0 z >= y1`."""
    problem = tc.LinearProgram([[0]], [0], cost=[1], uncertain={"A_ub": [[[-1, 0]]], "b_ub": [[0, -1]]})
    z, y = torch.tensor([[0.75]]).double(), torch.tensor([[4.0, 1.0], [4.0, 5.0]])
    assert problem.program(HOST).feasibility_margin(Decisions(z), Scenarios.of(y)).flatten().tolist() == [1.6, -1.6]
    assert problem.objective(z, y).tolist() == [[0.75], [np.inf]]


def test_gradients_hold_integer_recourse_at_its_best_value(engine):
    """A lorry of 5 units costs 8, and a single unit 3."""
    problem = tc.LinearProgram(
        [[-1, -5, -1]],
        [0],
        bounds=(0, 30),
        integrality=[0, 1, 0],
        cost=[1, 8, 3],
        uncertain={"b_ub": [[-1]]},
        recourse=[1, 2],
    )
    y = torch.tensor([[14.0], [16.0]], requires_grad=True)
    costs = problem.objective([10.0], y)
    assert costs.tolist() == [18, 21]
    assert torch.autograd.grad(costs.sum(), y)[0].tolist() == [[0], [3]]


def test_a_program_first_used_for_inference_can_be_trained():
    problem, z = transport(), torch.full((3,), 4.5, requires_grad=True)
    with torch.inference_mode():
        problem.regret(z, torch.ones(5, 4))
    assert torch.autograd.grad(
        problem.regret(z, 9 * torch.rand(50, 4, generator=torch.Generator().manual_seed(0))).sum(), z
    )[0].all()


@on_second_device
def test_the_work_stays_on_the_scenarios_device(device):
    plants = Facilities.random(0)
    y = torch.tensor(plants.scenarios(8))
    regrets = plants.from_arrays().regret(plants.plans, y.to(device))
    assert regrets.device == device
    assert torch.allclose(regrets.cpu(), plants.from_arrays().regret(plants.plans, y))
    problem, y = transport(), (6 * torch.rand(2000, 4, generator=torch.Generator().manual_seed(0)).double()).to(device)
    assert problem.solve_stochastic(y[:5]).device == device
    problem.regret([4.0, 4.0, 4.0], y)
    with counting() as counts:
        problem.regret([4.0, 4.0, 4.0], y)
    assert counts.synchronisations.total() < 40
