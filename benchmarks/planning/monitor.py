"""The monitor on rows in time order, beside calibrating once, a rolling window and online Platt scaling."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import torchcredo as tc
from benchmarks.common import data_folder, print_table
from benchmarks.paper import datasets
from benchmarks.paper.datasets import Task
from benchmarks.paper.harness import Claim, Options, library_warnings, main, progress
from benchmarks.paper.metrics import brier
from benchmarks.paper.real_data import Split

ONCE = "calibrated once"
MONITOR = "monitor"
_WINDOW = 200
_REFRESH = 10
_RUNS = 5
_QUICKER_RATE = 0.05


class Outcome(NamedTuple):
    """The last third of one sequence."""

    regret: np.ndarray
    risks: dict[str, np.ndarray]
    bounds: dict[str, np.ndarray]
    alarm: bool


def drifting(kind: str, rows: int, seed: int) -> Task:
    """Three simulated routes. The usual best one gets slower in the last third: at its middle, or all along it."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 2))
    y = [0.0, 1.2, 1.8] + x @ [[0.8, 0.0, -0.8], [0.0, 0.6, 0.0]] + random.normal(size=(rows, 3))
    elapsed = np.clip(3 * np.arange(rows) / rows - 2, 0, 1)
    y[:, 0] += 2.5 * (elapsed > 0.5 if kind == "jump" else elapsed)
    return Task(problem=tc.FiniteProblem(np.eye(3)), x=torch.tensor(x), y=torch.tensor(y))


def online_platt(scores: np.ndarray, failed: np.ndarray, start: int) -> np.ndarray:
    """Gupta and Ramdas's method, from a fit to the rows before `start`: an online Newton step after each outcome."""
    features = np.column_stack([logit(scores.clip(0.01, 0.99)), np.ones(len(scores))])
    fitted = LogisticRegression(fit_intercept=False).fit(features[:start], failed[:start])
    weights = fitted.coef_[0]
    curvature = 100 * np.eye(2)
    risks = []
    for feature, outcome in zip(features[start:], failed[start:], strict=True):
        risks.append(expit(weights @ feature))
        gradient = (risks[-1] - outcome) * feature
        curvature += np.outer(gradient, gradient)
        weights = weights - 10 * np.linalg.solve(curvature, gradient)
    return np.array(risks)


def measure(task: Task, options: Options) -> Outcome:
    split = Split(task, np.arange(150 if options.quick else len(task.y)), options.device)
    x = torch.cat(split.x[1:])
    y = torch.cat(split.y[1:])
    start = len(split.y[1])
    regret = split.regret(split.policy(x), y)
    credo = tc.Credo(task.problem, tc.ForestModel(), num_samples=10 if options.quick else 100)
    with library_warnings():
        credo.fit(split.y[0], x=split.x[0]).calibrate(y[:start], x=x[:start])
        scores = credo.risk(split.policy, x=x, method="mc").cpu().numpy()
        monitor = credo.backtest(split.policy, y[start:], x=x[start:])
        quicker = credo.backtest(split.policy, y[start:], x=x[start:], rate=_QUICKER_RATE)
        readings = {ONCE: _readings(credo, split.policy, x[start:])}
        windows = []
        for now in range(start, len(y), _REFRESH):
            recent = slice(max(0, now - _WINDOW), now)
            windows.append(_readings(credo.calibrate(y[recent], x=x[recent]), split.policy, x[now : now + _REFRESH]))
    readings["rolling window"] = np.concatenate(windows, 1)
    for name, each in ((MONITOR, monitor), (f"{MONITOR}, rate {_QUICKER_RATE}", quicker)):
        readings[name] = each.to_frame()[["risk", "regret_bound"]].to_numpy().T
    risks = {name: reading[0] for name, reading in readings.items()}
    risks["online Platt scaling"] = online_platt(scores, regret > 0, start)
    return Outcome(regret[start:], risks, {name: reading[1] for name, reading in readings.items()}, monitor.alarm)


def run(options: Options) -> list[Claim]:
    sequences = {}
    if (folder := data_folder()) is not None:
        sequences = {"Energy": [datasets.energy(folder)], "Travel": [datasets.travel(folder)]}
    for kind in ("jump", "ramp"):
        seeds = [options.seed_for("drift", kind, run) for run in range(1 if options.quick else _RUNS)]
        sequences[f"A simulated {kind}"] = [drifting(kind, 3000, seed) for seed in seeds]
    claims = []
    for title, tasks in sequences.items():
        claims += _report(title, [measure(task, options) for task in progress(tasks, title)])
    return claims


def _readings(credo: tc.Credo, policy: Any, x: Tensor) -> np.ndarray:
    """`[2, B]`: the risks and the regret bounds."""
    return torch.stack([credo.risk(policy, x=x, method="calibrated"), credo.regret_bound(policy, x=x)]).cpu().numpy()


def _report(title: str, outcomes: Sequence[Outcome]) -> list[Claim]:
    regret = np.concatenate([outcome.regret for outcome in outcomes])
    risks = {name: np.concatenate([each.risks[name] for each in outcomes]) for name in outcomes[0].risks}
    bounds = {name: np.concatenate([each.bounds[name] for each in outcomes]) for name in outcomes[0].bounds}
    scores = {name: brier(risk, regret > 0) for name, risk in risks.items()}
    covered = {name: (regret <= bound).mean() for name, bound in bounds.items()}
    rows = [[name, f"{risk.mean():.3f}", f"{scores[name]:.3f}", "", ""] for name, risk in risks.items()]
    for row, name in zip(rows, bounds, strict=False):
        row[3:] = f"{covered[name]:.3f}", f"{np.isinf(bounds[name]).mean():.3f}"
    rate = (regret > 0).mean()
    alarms = f"the alarm sounded in {sum(outcome.alarm for outcome in outcomes)} of {len(outcomes)}"
    header = ["method", "mean risk", "Brier score", "coverage", "infinite bounds"]
    print_table(f"{title}, in time order: observed failure rate {rate:.3f}; {alarms}", header, rows)
    mean = risks[MONITOR].mean()
    return [
        Claim(
            f"{title}: the mean reading is at most 0.01 too low", f"{mean:.3f} against {rate:.3f}", mean >= rate - 0.01
        ),
        Claim(
            f"{title}: its Brier score is at most 0.005 worse than calibrating once",
            f"{scores[MONITOR]:.4f} against {scores[ONCE]:.4f}",
            scores[MONITOR] <= scores[ONCE] + 0.005,
        ),
        Claim(f"{title}: its 90% regret bound covers 88% or more", f"{covered[MONITOR]:.3f}", covered[MONITOR] >= 0.88),
    ]


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
