"""Jobs as a user would write them. Each count of failures is checked by a loop of solves that uses none of our code."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

import torchcredo as tc
from tests.problems.facilities import NAMED, Facilities
from torchcredo.core.diagnostics import HeuristicWarning

# The public data are time series.
pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.core.diagnostics.DriftWarning")


def test_a_battery_within_a_tenth_of_the_best_profit(data):
    days = pd.read_csv(data / "energy" / "sem_prices_daily.csv").tail(100)
    prices, forecasts = days.filter(regex=r"^price_\d").to_numpy(), days.filter(regex=r"^forecast_\d").to_numpy()
    stored = -np.tril(np.ones((48, 48)))  # A decision is what is sold in each half hour.
    A, b = np.vstack([stored, -stored]), [8] * 48 + [0] * 48
    battery = tc.LinearProgram(A, b, bounds=(-1, 1), maximize=True, search="edges")
    credo = tc.Credo(battery, relative_epsilon=0.1).calibrate(prices, x=forecasts)
    audit = credo.audit(battery.solve, x=forecasts[-1:])

    best = np.array([-linprog(-day, A, b, bounds=(-1, 1)).fun for day in prices])
    failures = ((battery.solve(forecasts).numpy() * prices).sum(1) < 0.9 * best).sum()
    assert 0 < failures < len(days)
    assert audit.to_frame().observed_failures.tolist() == [failures]


def test_two_stage_capacity_planning_with_uncertain_demand():
    import pyomo.environ as pyo

    build, run, hours = [10, 6, 2], [1, 4, 12], [1.0, 0.3]
    m = pyo.ConcreteModel()
    m.build = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.run = pyo.Var(range(3), range(2), domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=pyo.summation(build, m.build) + sum(run[i] * hours[t] * m.run[i, t] for i, t in m.run))
    m.limit = pyo.Constraint(range(3), range(2), rule=lambda m, i, t: m.run[i, t] <= m.build[i])
    m.demand = pyo.Constraint(range(2), rule=lambda m, t: sum(m.run[:, t]) >= 100)
    problem = tc.LinearProgram.from_model(m, uncertain="demand*", recourse="run*")
    demands = np.random.default_rng(0).normal([60, 100], [6, 10], (60, 2))
    plans = [[0, 60, 45], [0, 60, 60], [60, 0, 55]]
    table = tc.Credo(problem, relative_epsilon=0.05).calibrate(demands).audit(plans).to_frame()

    def cost(demand, plan=None):
        A = np.block([[-np.eye(3).repeat(2, 0), np.eye(6)], [np.zeros((2, 3)), -np.tile(np.eye(2), 3)]])
        bounds = [(0, None)] * 9 if plan is None else [(size, size) for size in plan] + [(0, None)] * 6
        result = linprog(np.r_[build, np.outer(run, hours).ravel()], A, np.r_[np.zeros(6), -demand], bounds=bounds)
        return result.fun if result.success else np.inf

    ratios = np.array([[cost(demand, plan) for plan in plans] for demand in demands]).T / [*map(cost, demands)]
    expected = zip((ratios > 1.05).sum(1), np.isinf(ratios).sum(1), strict=True)
    assert sorted(zip(table.observed_failures, table.observed_infeasible, strict=True)) == sorted(expected)
    assert 0 < table.observed_infeasible.max() < table.observed_failures.max()
    assert problem.solves <= 60 + 60 * 3


def test_los_angeles_trips_each_with_its_own_origin_and_destination(data):
    times = pd.read_csv(data / "la_travel" / "Y_twoyear.csv").sample(120, random_state=0)
    ends = times.columns.str.extract(r"(\d+)\D+(\d+)").to_numpy()
    zones, ends = np.unique(ends, return_inverse=True)
    tail, head = ends.reshape(-1, 2).T
    at = np.eye(len(zones))
    roads = tc.LinearProgram(A_eq=(at[tail] - at[head]).T, b_eq=0 * at[0], bounds=(0, 1), known={"b_eq": at})
    rng = np.random.default_rng(0)
    origin, destination = rng.choice(tail, len(times)), rng.choice(head, len(times))
    usual = times.to_numpy().mean(0)

    def quickest(seconds):
        graph = np.zeros(at.shape)
        graph[tail, head] = seconds
        return dijkstra(graph)

    possible = np.isfinite(quickest(usual)[origin, destination]) & (origin != destination)
    times, origin, destination = times.to_numpy()[possible], origin[possible], destination[possible]
    trips = at[origin] - at[destination]
    credo = tc.Credo(roads).calibrate(times, known=trips)
    audit = credo.audit(lambda x, known: roads.solve(usual, known), known=trips[:1])

    best = [quickest(row)[start, end] for row, start, end in zip(times, origin, destination, strict=True)]
    failures = ((roads.solve(usual, trips).numpy() * times).sum(1) > np.array(best) + 1e-6).sum()
    assert 0 < failures < len(times)
    assert audit.to_frame().observed_failures.tolist() == [failures]


def tour_by_or_tools(minutes):
    from ortools.constraint_solver import pywrapcp

    routing = pywrapcp.RoutingModel(manager := pywrapcp.RoutingIndexManager(12, 1, 0))
    routing.SetArcCostEvaluatorOfAllVehicles(
        routing.RegisterTransitMatrix(minutes.reshape(12, 12).astype(int).tolist())
    )
    found = routing.SolveWithParameters(pywrapcp.DefaultRoutingSearchParameters())
    return [manager.IndexToNode(found.Value(routing.NextVar(city))) for city in range(12)]


def tour_length(following, minutes):
    return minutes.reshape(12, 12)[np.arange(12), np.asarray(following, dtype=int)].sum()


def test_a_tour_by_a_routing_heuristic():
    rng = np.random.default_rng(0)
    cities = rng.uniform(0, 100, (12, 2))
    usual = np.linalg.norm(cities[:, None] - cities, axis=2).ravel()
    days = (usual * rng.lognormal(0, 0.15, (40, 144))).round()
    problem = tc.OracleProblem(tour_by_or_tools, 12, objective=tour_length, scenario_dim=144, exact=False)
    tour = problem.solve(usual)
    with pytest.warns(HeuristicWarning):
        audit = tc.Credo(problem, relative_epsilon=0.02).calibrate(days).audit(tour)

    failures = sum(tour_length(tour, day) > 1.02 * tour_length(tour_by_or_tools(day), day) for day in days)
    assert 0 < failures < len(days)
    assert audit.to_frame().observed_failures.tolist() == [failures]
    assert "heuristic" in str(audit)


def test_recourse_and_known_inputs_are_saved_and_shared_among_processes(tmp_path):
    plants = Facilities.random(1)
    make = partial(tc.LinearProgram.from_model, plants.pulp_model(), **NAMED, known="open*")
    y = plants.scenarios(32)
    known = plants.fixed * np.random.default_rng(0).uniform(0.5, 1.5, (32, 3))
    credo = tc.Credo(make(), relative_epsilon=0.05).calibrate(y, known=known)
    expected = credo.certify(plants.plans[-3:])
    assert expected.min() < 1
    credo.save(tmp_path / "plants.credo")
    assert torch.equal(tc.Credo.load(tmp_path / "plants.credo").certify(plants.plans[-3:]), expected)
    shared = tc.Credo(make(), relative_epsilon=0.05, n_jobs=2).calibrate(y, known=known)
    assert torch.equal(shared.certify(plants.plans[-3:]), expected)
