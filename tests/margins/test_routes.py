"""Routes B, C and D against brute force."""

import itertools

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.references import (
    Fixed,
    brute_margins,
    brute_vertices,
    choose,
    random_polytope,
    rotation,
    subsets,
    travel_network,
)


def check_bracket(problem, z, y, epsilon, truth, exact):
    lower, upper = (end.numpy() for end in problem.margin_bounds(z, y, epsilon))
    assert ((lower < 0) == (truth < 0)).all()
    assert (lower <= truth + 1e-8).all()
    assert (truth <= upper + 1e-8).all()
    if exact:
        assert problem.last_route.exact
        assert lower == pytest.approx(truth, abs=1e-8)
        assert (lower == upper).all()
    return lower[truth > 0], upper[truth > 0], truth[truth > 0]


def oracle(points, **options):
    return tc.OracleProblem(lambda cost: points[(points @ cost).argmin()], points.shape[1], **options)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("search", ["edges", "region", "alternating"])
def test_random_polytopes(seed, search):
    rng = np.random.default_rng(seed)
    dim, uncertain, epsilon = 3 + seed % 2, 1 + seed % 3, (0.0, 0.4)[seed // 6]
    A, b = random_polytope(rng, dim)
    cost, loading, y = rng.normal(size=dim), rng.normal(size=(dim, uncertain)), rng.normal(size=(25, uncertain))
    corners = brute_vertices(A, b)
    best = corners[np.argsort(corners @ cost)[:2]]
    z = np.vstack([best, best.mean(0)])
    problem = tc.LinearProgram(A, b, cost=cost, loading=loading, search=search)
    exact = search == "region" or (search == "edges" and not epsilon)
    _, upper, truth = check_bracket(problem, z, y, epsilon, brute_margins(z, corners, y, epsilon, cost, loading), exact)
    assert upper == pytest.approx(truth, abs=1e-6)
    assert search in problem.last_route.names


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("search", ["vertices", "region", "alternating"])
def test_random_integer_programs(seed, search):
    rng = np.random.default_rng(seed)
    weights, cost, loading = rng.integers(1, 9, (2, 6)), -rng.uniform(1, 3, 6), np.eye(6)[:, :2]
    points = subsets(6)[(subsets(6) @ weights.T <= 13).all(1)]
    problem = tc.LinearProgram(
        weights, [13, 13], bounds=(0, 1), integrality=1, cost=cost, loading=loading, search=search, budget=300
    )
    z, y, epsilon = points[[(points @ cost).argmin()]], rng.normal(size=(12, 2)), 0.2 * seed
    check_bracket(problem, z, y, epsilon, brute_margins(z, points, y, epsilon, cost, loading), search != "alternating")


@pytest.mark.parametrize("epsilon", [0.0, 0.5])
def test_a_black_box_in_nine_dimensions_gets_a_useful_bracket(epsilon):
    points, rng = choose(3, 9), np.random.default_rng(0)
    y = rng.normal(size=(30, 9)) - 3 * points[0]
    problem, truth = oracle(points), brute_margins(points[:1], points, y, epsilon)
    lower, upper, truth = check_bracket(problem, points[:1], y, epsilon, truth, exact=False)
    assert upper == pytest.approx(truth)
    assert (lower > truth / 3).all()
    with pytest.warns(tc.CredoWarning, match="bracketed"):
        problem.margin(points[0], y, epsilon)


def test_a_vertex_of_a_rotated_60_cube():
    rng = np.random.default_rng(0)
    turn, slopes = rotation(rng, 60), rng.uniform(0.1, 2, (50, 60))
    slopes[::5, 7] *= -1
    problem = tc.LinearProgram(np.vstack([turn, -turn]), np.ones(120))
    truth = np.where(slopes.min(1) > 0, slopes.min(1), 2 * slopes.min(1))
    check_bracket(problem, -turn.sum(0), slopes @ turn, 0.0, truth, exact=True)
    assert problem.last_route.names == ("edges",)


def test_a_degenerate_vertex_by_its_cone_and_by_bases(monkeypatch):
    A = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
    points = np.array([np.eye(5)[list(order)].ravel() for order in itertools.permutations(range(5))])
    y = np.random.default_rng(0).normal(size=(20, 25)) - 2 * points[0]
    truth = brute_margins(points[:1], points, y)
    check_bracket(
        tc.LinearProgram(A_eq=A, b_eq=np.ones(10), bounds=(0, None), search="edges"), points[:1], y, 0, truth, True
    )
    monkeypatch.setattr("torchcredo.margins.searched.bound_by_stars", lambda bracket: None)
    problem = tc.LinearProgram(A_eq=A, b_eq=np.ones(10), bounds=(0, None), search="alternating")
    assert (check_bracket(problem, points[:1], y, 0, truth, False)[0] > 0).all()


@pytest.mark.parametrize("search", ["auto", "region"])
def test_a_16_item_knapsack_with_four_uncertain_prices(search):
    rng = np.random.default_rng(1)
    weights, prices, loading = rng.integers(5, 30, 16), rng.uniform(5, 30, 16), np.eye(16)[:, :4]
    points = subsets(16)[subsets(16) @ weights <= 130]
    problem = tc.LinearProgram(
        [weights], [130], bounds=(0, 1), integrality=1, cost=prices, loading=loading, maximize=True, search=search
    )
    z, y = points[[(points @ prices).argmax()]], 3 * rng.normal(size=(40, 4))
    assert len(check_bracket(problem, z, y, 1.0, brute_margins(z, points, y, 1.0, -prices, -loading), True)[0]) > 5


def test_maps_are_reused_and_closed_brackets_never_change():
    example = tc.examples.quadratic()
    problem, y = example.problem, example.sample(200)
    first = problem.margin(example.decisions[1], y, 0.1)
    solves = problem.solves
    assert torch.equal(problem.margin(example.decisions[1], y, 0.1), first)
    assert problem.solves == solves
    problem.margin(example.decisions[1], 5 * y, 0.1)
    assert torch.equal(problem.margin(example.decisions[1], y, 0.1), first)


def test_solves_do_not_grow_with_the_draws_and_mc_pays_for_no_margin():
    def solves(draws, method):
        example = tc.examples.quadratic()
        credo = tc.Credo(example.problem, example.model, epsilon=0.1, num_samples=draws).calibrate(example.sample(20))
        credo.risk(example.decisions[1], method=method)
        return example.problem.solves, example.problem.last_route.names

    assert solves(5000, "p")[0] < 1.5 * solves(200, "p")[0] < 600
    # At most one for each draw, and one for each of the rows against which the estimate is checked.
    assert solves(30, "mc")[0] <= 30 + 20
    assert solves(30, "mc")[1] == ("solver",)


def test_a_map_also_settles_the_verdicts_of_draws_whose_margins_earn_nothing():
    example = tc.examples.quadratic()
    credo = tc.Credo(example.problem, example.model, epsilon=0.1, num_samples=50_000).calibrate(example.sample(50))
    assert credo.risk([0, 0], method="e") == 1
    assert example.problem.solves < 600


@pytest.mark.parametrize("budget", [0, 12])
def test_a_spent_budget_errs_toward_risk_and_says_by_how_much(budget):
    points, y = choose(2, 5), np.random.default_rng(0).normal(size=(60, 5)) - 4 * choose(2, 5)[0]
    calibration = y[:30] + 0.2 * np.random.default_rng(1).normal(size=(30, 5))

    def risk(problem, **options):
        return tc.Credo(problem, Fixed(y), num_samples=60, **options).calibrate(calibration).risk(points[0]).item()

    with pytest.warns(tc.CredoWarning, match="apart. The risk uses the safe end") as caught:
        safe = risk(oracle(points, budget=budget))
    with pytest.warns(tc.CredoWarning, match="too LOW"):
        hopeful = risk(oracle(points, budget=budget), bound="upper")
    assert len(caught) == 1
    assert f"{safe - hopeful:.3g}" in str(caught[0].message)
    assert hopeful <= risk(tc.FiniteProblem(points)) < safe


def test_a_failed_solve_counts_as_not_optimal():
    def fragile(cost):
        if cost[0] > 5:
            raise RuntimeError("no licence")
        return np.eye(2)[cost.argmin()]

    problem, y = tc.OracleProblem(fragile, 2), [[1.0, 2.0], [6.0, 9.0]]
    with pytest.warns(tc.CredoWarning, match="no licence"):
        lower, upper = problem.margin_bounds([1, 0], y)
    assert 0 <= lower[0] <= 0.5**0.5 + 1e-9
    assert lower[1] < 0 < upper[1]
    with pytest.warns(tc.CredoWarning, match="solve failed"):
        assert tc.Credo(problem, Fixed(y), num_samples=2).risk([1, 0], method="mc") == 0.5
    with pytest.raises(tc.SolverError, match="Scenario 1"):
        problem.solve(y)


def test_ctrl_c_stops_the_work_and_spoils_nothing():
    calls, points = itertools.count(), choose(1, 3)

    def solve(cost):
        if next(calls) == 12:
            raise KeyboardInterrupt
        return points[cost.argmin()]

    problem, y = tc.OracleProblem(solve, 3), np.random.default_rng(0).normal(size=(40, 3))
    with pytest.raises(KeyboardInterrupt):
        problem.margin(points, y)
    check_bracket(problem, points, y, 0.0, brute_margins(points, points, y), True)


@pytest.mark.parametrize("search", ["edges", "region", "alternating"])
def test_no_tensor_is_made_off_the_device(search, device):
    problem, y = tc.LinearProgram(bounds=[(0, 1)] * 3, search=search), torch.rand(9, 3, device=device)
    with torch.device("meta"):
        lower, _ = problem.margin_bounds([0, 0, 0], y, 0.1)
    assert lower.device == device
    assert (lower <= y.amin(1) + 0.1 + 1e-6).all()


@pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
def test_the_travel_network_gives_what_its_list_of_routes_gives(data):
    A, b, times, _ = travel_network(data)
    tails, heads = ((sign * b[b != 0][0] == A).argmax(0) for sign in (1, -1))
    source, sink = (b != 0).nonzero()[0]
    usable = (A != 0).sum(0) == 2

    def routes(node, seen, edges):
        if node == sink:
            yield np.isin(np.arange(93), edges).astype(float)
        for edge in ((tails == node) & usable).nonzero()[0] if node != sink else ():
            if heads[edge] not in seen:
                yield from routes(heads[edge], seen | {heads[edge]}, [*edges, edge])

    listed = np.array(list(routes(source, {source}, [])))
    assert len(listed) == 5902
    best, y = np.isin(np.arange(93), [1, 3, 11, 32, 34, 38, 67, 69]).astype(float), times.to_numpy()
    network = tc.LinearProgram(A_eq=A, b_eq=b, bounds=(0, None), max_vertices=10)
    assert (network.regret(best, y) == 0).sum() == 2693
    # Calibration rows close to the draws keep p and e away from 1, where any route would agree.
    draws = y[:200]
    for calibration in (y[1000:1100], draws[:100] + np.random.default_rng(0).normal(size=(100, 93)) / 2):
        credos = [
            tc.Credo(p, Fixed(draws), num_samples=200).calibrate(calibration)
            for p in (network, tc.FiniteProblem(listed))
        ]
        for method in ("mc", "p", "e"):
            assert credos[0].risk(best, method=method).item() == pytest.approx(
                credos[1].risk(best, method=method).item()
            )
    assert credos[0].risk(best) < 0.9


@pytest.mark.parametrize(("search", "epsilon"), [("edges", 0.0), ("edges", 0.3), ("region", 0.3)])
def test_edges_and_finished_maps_spare_mc_its_solves(search, epsilon):
    rng = np.random.default_rng(0)
    A, b = random_polytope(rng, 3)
    points, y = brute_vertices(A, b), 1 + 0.3 * rng.normal(size=(2000, 3))
    z, problem = points[points.sum(1).argmin()], tc.LinearProgram(A, b, search=search)
    if search == "region":
        problem.margin(z, y[:100], epsilon)
    risk = tc.Credo(problem, Fixed(y), epsilon=epsilon, num_samples=2000).risk(z, method="mc")
    assert risk.item() == pytest.approx((brute_margins([z], points, y, epsilon) < 0).mean())
    assert problem.last_route.solves < 1000
