import copy

import pytest
import torch
from torch.utils.data import DataLoader

import torchcredo as tc

pyepo = pytest.importorskip("pyepo")
pytest.importorskip("ortools")


def shortest_path():
    x, costs = pyepo.data.shortestpath.genData(16, 3, (2, 3), deg=2, noise_width=0.1, seed=0)
    return pyepo.model.shortestPathModel((2, 3), backend="ortools"), x, costs


def knapsack():
    weights, x, values = pyepo.data.knapsack.genData(16, 3, 4, 1, deg=2, noise_width=0.1, seed=0)
    return pyepo.model.knapsackModel(weights, [12], backend="ortools"), x, values


@pytest.mark.parametrize("make", [shortest_path, knapsack])
def test_eval_mode_agrees_with_pyepos_own_optima(make):
    model, x, costs = make()
    _, costs, optima, _ = next(iter(DataLoader(pyepo.data.dataset.optDataset(model, x, costs), batch_size=16)))
    layer = copy.deepcopy(tc.RiskLayer(tc.OracleProblem.from_pyepo(model), method="mc").eval())
    others = optima.roll(1, 0)
    beaten = (costs * (others - optima)).sum(1).abs() > 1e-4
    assert beaten.any() and not layer(optima, costs[None]).any()
    assert layer(others, costs[None]).tolist() == beaten.tolist()


def test_the_layer_adds_to_spo_plus_in_an_ordinary_loop():
    model, x, costs = shortest_path()
    features, costs, optima, values = next(iter(DataLoader(pyepo.data.dataset.optDataset(model, x, costs), 16)))
    spo, layer = pyepo.func.SPOPlus(model, processes=1), tc.RiskLayer(tc.OracleProblem.from_pyepo(model), method="mc")

    def trained(spo_weight, risk_weight):
        forecaster = torch.nn.Linear(3, model.num_cost)
        with torch.no_grad():
            forecaster.weight.zero_(), forecaster.bias.copy_(torch.linspace(2, 1, model.num_cost))
        optimizer = torch.optim.Adam(forecaster.parameters(), lr=0.1)
        for _ in range(15 if spo_weight or risk_weight else 0):
            forecast = forecaster(features)
            loss = spo_weight * spo(forecast, costs, optima, values)
            if risk_weight:
                loss = loss + risk_weight * layer.train()(optima, forecast[None]).mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return [layer.train(training)(optima, forecaster(features)[None]).mean() for training in (True, False)]

    (_, untrained), (loss_without, _), (loss, share) = trained(0, 0), trained(1, 0), trained(1, 5)
    assert untrained > 0.4 and share < 0.2 and loss < loss_without
