"""The losses, and the one training loop that they share."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pyepo
import torch
from torch import Tensor

import torchcredo as tc

from .tasks import FEATURES, Rows, Score, Task

Loss = Callable[[Tensor, Rows], Tensor]
RATES = (0.01, 0.03, 0.1)
BATCH_SIZE = 128
SHARE = 0.2


def squared_error(task: Task) -> Loss:
    return lambda forecast, rows: torch.nn.functional.mse_loss(forecast, rows.costs)


def spo_plus(task: Task, share: float = 1.0) -> Loss:
    loss = pyepo.func.SPOPlus(task.model, processes=1, solve_ratio=share, dataset=task.dataset)
    return lambda forecast, rows: loss(forecast, rows.costs, rows.optima, rows.values)


def fenchel_young(task: Task) -> Loss:
    loss = pyepo.func.perturbedFenchelYoung(task.model, n_samples=1, sigma=1.0, processes=1)
    return lambda forecast, rows: loss(forecast, rows.optima)


def contrastive(task: Task) -> Loss:
    loss = pyepo.func.contrastiveMAP(task.model, processes=1, solve_ratio=SHARE, dataset=task.dataset)
    return lambda forecast, rows: loss(forecast, rows.optima)


def listwise(task: Task) -> Loss:
    loss = pyepo.func.listwiseLearningToRank(task.model, processes=1, solve_ratio=SHARE, dataset=task.dataset)
    return lambda forecast, rows: loss(forecast, rows.costs)


def risk(task: Task) -> Loss:
    """The smoothed risk of the observed optimum, with the forecast as the only draw."""
    layer = tc.RiskLayer(task.problem, method="mc", temperature=1.0)
    return lambda forecast, rows: layer(rows.optima, forecast[None]).mean()


def regret_recipe(task: Task, share: float = 1.0) -> Loss:
    """The same with each rival's lead raised by its observed regret, and a step wider than the costs."""
    temperature = 10 * float(task.training.costs.abs().mean())
    layer = tc.RiskLayer(task.problem, method="mc", temperature=temperature, solve_share=share)
    return lambda forecast, rows: layer(rows.optima, (2 * forecast - rows.costs)[None]).mean()


LOSSES: dict[str, Callable[[Task], Loss]] = {
    "squared error": squared_error,
    "SPO+": spo_plus,
    "perturbed Fenchel-Young": fenchel_young,
    "risk": risk,
    "risk, regret recipe": regret_recipe,
}
CACHED_LOSSES: dict[str, Callable[[Task], Loss]] = {
    "SPO+, a fifth solved": partial(spo_plus, share=SHARE),
    "contrastive MAP, a fifth solved": contrastive,
    "listwise ranking, a fifth solved": listwise,
    "risk, regret recipe, a fifth solved": partial(regret_recipe, share=SHARE),
}


class Epoch(NamedTuple):
    forecaster: torch.nn.Module
    seconds: float
    """Of the process's CPU time."""


def epochs(loss: Loss, rows: Rows, rate: float, seed: int) -> Iterator[Epoch]:
    """Train a linear forecaster with Adam. For one seed, every loss gets the same start and the same batches."""
    torch.manual_seed(seed)
    forecaster = torch.nn.Linear(FEATURES, rows.costs.shape[1]).to(rows.x.device)
    optimizer = torch.optim.Adam(forecaster.parameters(), lr=rate, fused=True)
    order = torch.Generator().manual_seed(seed)
    while True:
        start = time.process_time()
        for batch in map(rows.take, torch.randperm(len(rows.x), generator=order).split(BATCH_SIZE)):
            optimizer.zero_grad()
            loss(forecaster(batch.x), batch).backward()
            optimizer.step()
        if rows.x.is_cuda:
            torch.cuda.synchronize()
        yield Epoch(forecaster, time.process_time() - start)


def tuned(task: Task, make: Callable[[Task], Loss], count: int, seed: int) -> Score:
    """The test share of the rate and epoch with the least validation share, and likewise for the regret."""
    least = dict.fromkeys(Score._fields, math.inf)
    forecasts = {}
    for rate in RATES:
        run = epochs(make(task), task.training, rate, seed)
        for _ in range(count):
            forecaster = next(run).forecaster
            with torch.no_grad():
                for aim, value in task.score(forecaster(task.validation.x), task.validation)._asdict().items():
                    if value < least[aim]:
                        least[aim] = value
                        forecasts[aim] = forecaster(task.test.x)
    return Score(**{aim: getattr(task.score(forecast, task.test), aim) for aim, forecast in forecasts.items()})
