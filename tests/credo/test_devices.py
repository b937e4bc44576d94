"""Every call off the CPU, on a stand-in that keeps a GPU's rules."""

import warnings

import pytest
import torch

import torchcredo as tc
from tests.credo.worlds import WORLDS
from tests.references import Shifted
from tests.second_device import on_second_device


@pytest.mark.parametrize("name", ["listed", "searched", "tolls", "closures", "recourse"])
@on_second_device
def test_every_call_gives_the_hosts_numbers_on_the_device(name, device):
    world = WORLDS[name]
    (train, past), (y, held), (later, new) = (world.rows(count, seed) for seed, count in enumerate((6, 12, 2)))
    offsets = torch.tensor([-0.5, 0.1, 0.5], dtype=torch.float64)[:, None, None] * torch.arange(1, y.shape[1] + 1)
    held, new = ({"samples": torch.tensor(cases["x"]) + offsets, "known": cases.get("known")} for cases in (held, new))
    z = world.decision

    def answers(place):
        credo = tc.Credo(world.problem(), **world.settings).to(place).fit(train, known=past.get("known"))
        credo.calibrate(y, **held, groups=["all"] * 12)
        cases = new | {"groups": "all"}
        methods = ["mc", "calibrated", *(["p", "e"] if credo.problem.has_margins else [])]
        advice = credo.recommend(**cases)
        monitor = credo.backtest(advice, later, **cases)
        found = [credo.risk(z, method=method, **cases) for method in methods]
        found += [credo.regret_bound(z, **cases), credo.objective_bound(z, **cases), advice.objective]
        found += [credo.certify(z), credo.select(**cases), credo.scores]
        found += [credo.audit([z], **cases).columns["mean_regret"], advice.decisions, monitor.predict(**cases).risk]
        assert {values.device.type for values in found} == {place.type}
        return [values.cpu() for values in found]

    with warnings.catch_warnings(action="ignore", category=tc.CredoWarning):
        torch.testing.assert_close(answers(device), answers(torch.device("cpu")))


@pytest.mark.parametrize("model", [tc.ResidualModel, tc.GaussianMixture, tc.ForestModel, Shifted])
@on_second_device
def test_moving_and_loading_keep_the_calibration(model, device, tmp_path):
    world = WORLDS["listed"]
    credo = world.credo(model())
    x = world.rows(2, 7)[1]["x"]
    certificate = credo.certify([1, 0, 0]).item()
    credo.save(tmp_path / "saved")
    loaded = tc.Credo.load(tmp_path / "saved", model=Shifted() if model is Shifted else None, device=device)
    for moved in (credo.to(device), loaded):
        assert moved.risk([1, 0, 0], x=x, method="calibrated").device == moved.scores.device == device
        assert moved.certify([1, 0, 0]).item() == certificate
    y, cases = world.rows(30, 8)
    assert credo.fit(y, **cases).risk([1, 0, 0], x=x, method="mc").device == device
