"""Train a network from covariates to capacities through the recourse, beside cvxpylayers and predict-then-optimise.

Four sites build capacity, then ship to six towns, and pay for any demand that is not met. The demands are simulated.
"""

import time
from argparse import Namespace
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor, nn

import torchcredo as tc
from benchmarks.common import machine, option_parser, print_table

SITES, TOWNS, COVARIATES = 4, 6, 3
SHORTFALL_COST = 40.0
BATCH = 256

Cost = Callable[[Tensor, Tensor], Tensor]


class World:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.building = rng.uniform(6, 10, SITES)
        self.shipping = 12 * np.linalg.norm(rng.uniform(size=(SITES, 1, 2)) - rng.uniform(size=(TOWNS, 2)), axis=2)
        self.effects = torch.from_numpy(rng.normal(0, 0.15, (COVARIATES, TOWNS)))
        self.generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def demands(self, x: Tensor, draws: int) -> Tensor:
        """`[K, B, p]`, lognormal, with a part that the towns share."""
        noise = 0.2 * self.normal(draws, len(x), TOWNS) + 0.15 * self.normal(draws, len(x), 1)
        return 40 * (x @ self.effects + noise).exp()

    def rows(self, count: int) -> tuple[Tensor, Tensor]:
        x = self.normal(count, COVARIATES)
        return x, self.demands(x, 1)[0]

    def problem(self) -> tc.LinearProgram:
        sent = np.kron(np.eye(SITES), np.ones(TOWNS))
        received = np.tile(np.eye(TOWNS), SITES + 1)
        matrix = np.block([[-np.eye(SITES), sent, np.zeros((SITES, TOWNS))], [np.zeros((TOWNS, SITES)), -received]])
        cost = np.r_[self.building, self.shipping.ravel(), np.full(TOWNS, SHORTFALL_COST)]
        return tc.LinearProgram(
            matrix,
            np.zeros(len(matrix)),
            bounds=(0, None),
            cost=cost,
            uncertain={"b_ub": -np.eye(len(matrix), TOWNS, -SITES)},
            recourse=np.arange(len(cost)) >= SITES,
        )

    def cost_by_cvxpylayers(self) -> Cost:
        capacity, demand = cp.Parameter(SITES), cp.Parameter(TOWNS)
        sent, short = cp.Variable((SITES, TOWNS), nonneg=True), cp.Variable(TOWNS, nonneg=True)
        objective = cp.sum(cp.multiply(self.shipping, sent)) + SHORTFALL_COST * cp.sum(short)
        model = cp.Problem(cp.Minimize(objective), [sent.sum(1) <= capacity, sent.sum(0) + short >= demand])
        layer = CvxpyLayer(model, [capacity, demand], [sent, short])

        def cost(z: Tensor, y: Tensor) -> Tensor:
            flows, unmet = layer(z, y, solver_args={"n_jobs_forward": 1, "n_jobs_backward": 1})
            recourse = (flows * torch.from_numpy(self.shipping)).sum((1, 2)) + SHORTFALL_COST * unmet.sum(1)
            return z @ torch.from_numpy(self.building) + recourse

        return cost


class Planner(nn.Module):
    """From covariates to amounts that are never negative."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(COVARIATES, 64), nn.SiLU(), nn.Linear(64, outputs), nn.Softplus())
        self.double()

    def forward(self, x: Tensor) -> Tensor:
        return 60 * self.layers(x)


def train(loss: Cost, outputs: int, rows: tuple[Tensor, Tensor], steps: int, seed: int) -> tuple[Planner, float]:
    """The network, and the CPU seconds of a step."""
    torch.manual_seed(seed)
    network = Planner(outputs)
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    x, y = rows
    start = time.process_time()
    for _ in range(steps):
        batch = torch.randint(len(x), (BATCH,))
        optimiser.zero_grad()
        loss(network(x[batch]), y[batch]).mean().backward()
        optimiser.step()
        schedule.step()
    return network, (time.process_time() - start) / steps


def run(options: Namespace) -> None:
    steps, cases, draws, fresh = (3, 2, 10, 10) if options.quick else (600, 60, 500, 2000)
    world = World(options.seed)
    problem = world.problem()
    rows = world.rows(4096)

    def cost(z: Tensor, y: Tensor) -> Tensor:
        return problem.objective(z, y, paired=True)

    layer = tc.RiskLayer(problem, method="mc", relative_epsilon=0.15)
    by_cost, step = train(cost, SITES, rows, steps, options.seed)
    by_risk, risk_step = train(lambda z, y: layer(z, y[None]), SITES, rows, steps, options.seed)
    forecaster, _ = train(lambda mean, y: (mean - y).square(), TOWNS, rows, steps, options.seed)
    _, rival_step = train(world.cost_by_cvxpylayers(), SITES, rows, 1 if options.quick else 5, options.seed)
    print_table(
        f"CPU time for a training step of {BATCH} rows",
        ["loss", "time", "cvxpylayers over this"],
        [
            [name, f"{1e3 * seconds:.1f} ms", f"{rival_step / seconds:.0f}"]
            for name, seconds in {"`objective`": step, "`RiskLayer`": risk_step, "cvxpylayers": rival_step}.items()
        ],
    )

    policies = {
        "trained on `objective`": by_cost,
        "trained on `RiskLayer`": by_risk,
        "predict, then optimise": lambda x: problem.solve(forecaster(x)),
    }
    x, y = world.rows(200 if options.quick else 2000)
    certificates = tc.Credo(problem, relative_epsilon=0.15).calibrate(y, x=x).compare(policies).certificate
    x = world.normal(cases, COVARIATES)
    y = world.demands(x, fresh)
    best = float(cost(problem.solve_stochastic(world.demands(x, draws)), y).mean())
    table = [[f"the stochastic program on {draws} draws of the true law", f"{best:,.0f}", "", ""]]
    with torch.no_grad():
        for name, policy in policies.items():
            mean = float(cost(policy(x), y).mean())
            table.append([name, f"{mean:,.0f}", f"{mean / best - 1:+.2%}", f"{certificates[name]:.3f}"])
    print_table(
        f"Mean cost in {cases} new cases, each on {fresh:,} fresh demands",
        ["plans", "cost", "over the stochastic program's", "certified risk of a regret over 15%"],
        table,
    )


if __name__ == "__main__":
    arguments = option_parser(__doc__).parse_args()
    torch.set_num_threads(1)
    print(machine(arguments.device))
    run(arguments)
