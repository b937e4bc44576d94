"""Two DDP processes that train through the risk layer, in a plain loop and under Lightning, and save it all."""

import os
import sys
from pathlib import Path

import cvxpy as cp
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

import torchcredo as tc
from tests.models.examples import two_modes


class Pipeline(torch.nn.Module):
    """The layer is a submodule, and its scores change in number while training."""

    def __init__(self, problem):
        super().__init__()
        self.linear, self.risk = torch.nn.Linear(2, 2, dtype=torch.float64), tc.RiskLayer(problem, [0.1, 0.5])
        with torch.no_grad():
            self.linear.weight.copy_(0.3 * torch.eye(2)), self.linear.bias.zero_()

    def forward(self, x, y):
        offsets = torch.tensor([[[0.3, -0.2]], [[-0.1, 0.4]]]) * (1 + x.abs())
        return self.risk(self.risk.solve(y), self.linear(x) + offsets).mean()


def plain_loop(share=slice(None), wrap=lambda pipeline: pipeline):
    y, x, _ = two_modes(8, seed=0)
    z, cost = cp.Variable(2), cp.Parameter(2)
    convex = tc.ConvexProgram(cp.Problem(cp.Minimize(cost @ z), [z >= 0, cp.sum(z) == 1]), z, cost)
    states = []
    for problem in (tc.FiniteProblem(torch.eye(2)), convex):
        pipeline = Pipeline(problem)
        wrapped, optimizer = wrap(pipeline), torch.optim.SGD(pipeline.parameters(), lr=0.5)
        for step in range(3):
            # The second process's scores differ, and must give way to the first's.
            pipeline.risk.set_scores(torch.linspace(0.1, 0.5, 2 + step) + (share.start or 0))
            optimizer.zero_grad()
            wrapped((x[share] - 40) / 10, y[share] - 5000).backward()
            optimizer.step()
        states.append(pipeline.state_dict())
    return states


def under_lightning(**options):
    y, x, _ = two_modes(64, seed=0)
    states = {}
    for network in (tc.MixtureDensityNetwork, tc.VAE):
        for risk in (None, tc.RiskLayer(tc.FiniteProblem(torch.eye(2)))):
            model, batches = network(risk=risk), DataLoader(TensorDataset(x, y), batch_size=64)
            Trainer(accelerator="cpu", max_epochs=3, barebones=True, **options).fit(model, batches, batches)
            states[network.__name__, risk is not None] = model.state_dict()
        states[network.__name__, "scores"] = risk.scores
    return states


def work(rank):
    os.environ["LOCAL_RANK"] = str(rank)
    lightning = under_lightning(strategy="ddp", devices=2, plugins=[LightningEnvironment()])
    plain = plain_loop(slice(rank, None, 2), DistributedDataParallel)
    torch.save({"lightning": lightning, "plain": plain}, Path(sys.argv[1]) / f"{rank}.pt")


if __name__ == "__main__":
    # A fork spares the second process the imports, which take longer than the training.
    torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
