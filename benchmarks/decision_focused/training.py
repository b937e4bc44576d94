"""The losses, and the one training loop that they share."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import pyepo
import torch
from torch import Tensor

import torchcredo as tc

from .tasks import FEATURES, Rows, Task

Loss = Callable[[Tensor, Rows], Tensor]


def squared_error(task: Task, _: float) -> Loss:
    return lambda forecast, rows: torch.nn.functional.mse_loss(forecast, rows.costs)


def spo_plus(task: Task, _: float) -> Loss:
    loss = pyepo.func.SPOPlus(task.model, processes=1)
    return lambda forecast, rows: loss(forecast, rows.costs, rows.optima, rows.values)


def fenchel_young(task: Task, sigma: float) -> Loss:
    loss = pyepo.func.perturbedFenchelYoung(task.model, n_samples=1, sigma=sigma, processes=1)
    return lambda forecast, rows: loss(forecast, rows.optima)


def risk(task: Task, temperature: float) -> Loss:
    return through(tc.RiskLayer(task.problem, method="mc", temperature=temperature))


def through(layer: Callable[[Tensor, Tensor], Tensor]) -> Loss:
    """The smoothed risk of the observed optimum, with the forecast as the only draw."""
    return lambda forecast, rows: layer(rows.optima, forecast[None]).mean()


@dataclass
class Method:
    name: str
    make: Callable[[Task, float], Loss]
    widths: tuple[float, ...] = ()

    @property
    def settings(self) -> list[tuple[float, float]]:
        """Six pairs of a learning rate and a width; with no width to choose, six learning rates."""
        if self.widths:
            return list(product((0.01, 0.03, 0.1), self.widths))
        return [(rate, 0.0) for rate in (0.005, 0.01, 0.03, 0.06, 0.1, 0.2)]


METHODS = [
    Method("squared error", squared_error),
    Method("SPO+", spo_plus),
    Method("perturbed Fenchel-Young", fenchel_young, (0.3, 1.0)),
    Method("risk", risk, (0.3, 1.0)),
]


def epochs(loss: Loss, rows: Rows, rate: float, batch_size: int, seed: int) -> Iterator[tuple[torch.nn.Module, float]]:
    """Train a linear forecaster with Adam. After each epoch, yields it and the process's CPU time in the epoch."""
    torch.manual_seed(seed)
    forecaster = torch.nn.Linear(FEATURES, rows.costs.shape[1]).to(rows.x.device)
    optimizer = torch.optim.Adam(forecaster.parameters(), lr=rate, fused=True)
    while True:
        start = time.process_time()
        shuffled = rows.take(torch.randperm(len(rows.x)))
        for batch in map(Rows._make, zip(*(column.split(batch_size) for column in shuffled), strict=True)):
            optimizer.zero_grad()
            loss(forecaster(batch.x), batch).backward()
            optimizer.step()
        if rows.x.is_cuda:
            torch.cuda.synchronize()
        yield forecaster, time.process_time() - start


def tuned(task: Task, method: Method, splits: list[Rows], count: int, batch_size: int, seed: int) -> list[float]:
    """The test share and regret of the setting and epoch with the least validation share; then the least regret."""
    training, validation, test = splits
    least, chosen = [math.inf, math.inf], [(math.nan, math.nan)] * 2
    for rate, width in method.settings:
        run = epochs(method.make(task, width), training, rate, batch_size, seed)
        for _ in range(count):
            forecaster = next(run)[0]
            with torch.no_grad():
                for aim, value in enumerate(task.score(forecaster(validation.x), validation)):
                    if value < least[aim]:
                        least[aim], chosen[aim] = value, task.score(forecaster(test.x), test)
    return [*chosen[0], *chosen[1]]
