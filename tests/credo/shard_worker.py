"""Run by torchrun: audits the same contexts in every process, and saves what each one got."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchcredo as tc
from tests.credo.worlds import WORLDS
from tests.references import Shifted

OPTIONS = np.eye(3)


class Logging(Shifted):
    def __init__(self):
        super().__init__()
        self.seen, self.dies = [], False

    def sample(self, num_samples, *, x=None, generator=None):
        if self.dies:
            os._exit(3)
        if num_samples > 1:
            self.seen += x[:, 0].tolist()
        return super().sample(num_samples, x=x, generator=generator)


def work(shard):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(100, 3)), rng.normal(size=(701, 3))
    credo = tc.Credo(tc.FiniteProblem(OPTIONS), Logging(), num_samples=20, shard=shard)
    credo.calibrate(x + rng.normal(size=x.shape), x=x, groups=[0, 1] * 50)
    groups = np.arange(701) % 2
    results = {name: values.clone() for name, values in credo.audit(x=new, groups=groups).columns.items()}
    results["select"] = credo.select(x=new, groups=groups)
    results["fewer blocks than processes"] = credo.risk(OPTIONS, x=new[:3], groups=0)
    results["regret bound"] = credo.regret_bound(OPTIONS, x=new, groups=groups)
    results |= with_recourse_and_known_inputs(shard)
    credo.model.seen.clear()
    results["paired"] = credo.risk(OPTIONS[new.argmin(1)], x=new, paired=True, method="mc")
    return credo, new, results


def with_recourse_and_known_inputs(shard):
    results = {}
    for name in ("recourse", "closures"):
        world = WORLDS[name]
        credo = world.credo(Shifted(0.5), train=10, held=20, num_samples=2, shard=shard)
        cases = world.rows(300, 5)[1]
        advice = credo.recommend(**cases)
        results[name] = credo.risk(world.decision, **cases, method="mc"), advice.decisions, advice.risk
    return results


def refusals(credo, new, rank):
    """What each process is told when it holds other contexts, another problem or another model than its peer."""
    asked = {
        "contexts": (credo, new[rank::2]),
        "problems": (tc.Credo(tc.FiniteProblem(OPTIONS, maximize=bool(rank)), Shifted(), shard=True), new),
        "models": (tc.Credo(credo.problem, Shifted(1.0 + rank), shard=True), new),
    }
    told = {}
    for name, (own, x) in asked.items():
        try:
            own.risk(OPTIONS, x=x, method="mc")
        except ValueError as error:
            told[name] = str(error)
    return told


if __name__ == "__main__":
    dist.init_process_group("gloo")
    folder, rank = Path(sys.argv[1]), dist.get_rank()
    credo, new, results = work(shard=True)
    seen = list(credo.model.seen)
    torch.save((results, seen, refusals(credo, new, rank)), folder / f"{rank}.pt")
    # The launcher must not stop the survivor before it has said what went wrong.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    dist.barrier()
    credo.model.dies = rank == 1
    try:
        credo.risk(OPTIONS, x=new, method="mc")
    except RuntimeError as error:
        (folder / "failure").write_text(str(error))
        raise
