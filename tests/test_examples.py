import pytest
import torch
from scipy.optimize import linprog

import torchcredo as tc
from torchcredo import examples

CANDIDATES = {"umbrella": 2, "triage": 4, "setting_one": 3, "setting_two": 8, "grid_upgrade": 11}
CANDIDATES |= {"quadratic": 3, "second_order_cone": 3, "integer": 5, "threshold_knapsack": 11}


@pytest.mark.parametrize("name", CANDIDATES)
def test_each_example_is_audited_close_to_its_observed_rates(name):
    example = getattr(examples, name)()
    assert len(example.decisions) == CANDIDATES[name]
    assert torch.equal(example.sample(5), example.sample(5))
    credo = tc.Credo(example.problem, example.model, epsilon=example.epsilon, num_samples=400)
    frame = credo.calibrate(example.sample(400, seed=2)).audit(example.decisions).to_frame()
    assert frame["risk_mc"].tolist() == pytest.approx((frame["observed_failures"] / 400).tolist(), abs=0.11)
    assert (frame["risk_p"] >= frame["risk_mc"]).all() and (frame["risk_e"] >= frame["risk_mc"]).all()


def test_the_umbrella_fails_when_the_weather_differs():
    example = examples.umbrella(rain=0.2)
    risk = tc.Credo(example.problem, example.model, num_samples=10_000).risk(example.decisions, method="mc")
    assert risk.tolist() == pytest.approx([0.2, 0.8], abs=0.015)


def test_every_simulated_trip_has_a_route(monkeypatch):
    monkeypatch.delenv("TORCHCREDO_DATA", raising=False)
    city = examples.los_angeles()
    for trip in city.trips.drop_duplicates().to_numpy():
        route = linprog([1] * city.incidence.shape[1], A_eq=city.incidence, b_eq=trip, bounds=(0, 1))
        assert route.success and route.fun >= 6
