"""A simulated shop whose unsold stock is carried over, beside the best order-up-to rule in hindsight."""

import sys

import numpy as np
from torch import Tensor

import torchcredo as tc
from benchmarks.common import print_table
from benchmarks.paper.harness import Claim, Options, main, progress

PRICE = 2.0
LOST_SALE = 6.0
HOLDING = 0.2
_WEEK = np.array([0.7, 0.8, 0.9, 1.0, 1.2, 1.6, 0.8])
_PAST = 400


def shop(leftover_value: float) -> tc.LinearProgram:
    """Order, then lose sales or keep what is left: `order + short - left = demand - stock`."""
    return tc.LinearProgram(
        A_eq=[[1, 1, -1]],
        b_eq=[0],
        bounds=(0, None),
        cost=[PRICE, LOST_SALE, HOLDING - leftover_value],
        uncertain={"b_eq": [[1]]},
        known={"b_eq": [[-1]]},
        recourse=[1, 2],
    )


def carry(stock: Tensor, order: Tensor, demand: Tensor) -> Tensor:
    return (stock + order - demand).clamp_min(0)


def daily_cost(shelf: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """From the stock after ordering, `[..., T]`. The shop starts empty, and its last stock is worth what it cost."""
    bought = np.minimum(shelf, demand)
    return (PRICE * bought + LOST_SALE * (demand - bought) + HOLDING * (shelf - bought)).mean(-1)


def measure(weekly: bool, days: int, seed: int) -> list[float]:
    """The daily cost of the best order-up-to rule, and of the advice without and with a value on what is left."""
    random = np.random.default_rng(seed)
    weekday = np.arange(_PAST + days) % 7
    demand = random.gamma(6, 20 / 6, len(weekday)) * (_WEEK[weekday] if weekly else 1)
    y = demand[:, None]
    stock = np.maximum(30 - np.roll(y, 1), 0)
    fit, held, later = np.s_[: _PAST // 2], np.s_[_PAST // 2 : _PAST], np.s_[_PAST:]

    def x(rows: slice) -> np.ndarray | None:
        return np.eye(7)[weekday[rows], 1:] if weekly else None

    # The cost is piecewise linear in the level, so the best level is one of the demands.
    costs = [daily_cost(y[later], demand[later]).min()]
    for value in (0.0, PRICE):
        credo = tc.Credo(shop(value), tc.ResidualModel(), relative_epsilon=0.1)
        credo.fit(y[fit], x=x(fit), known=stock[fit]).calibrate(y[held], x=x(held), known=stock[held])
        advice = credo.recommend(x=x(np.s_[:1]), known=stock[:1], by="cost")
        monitor = credo.backtest(advice, y[later], x=x(later), known=[0.0], carry=carry)
        # The model credits each day's leftovers, where the shop has only those of the last day to its credit.
        left = monitor.to_frame()["known[0]"].to_numpy()[1:]
        last = advice.policy(x(np.s_[-1:]), left[-1:, None]).item() + left[-1] - demand[-1]
        costs.append((monitor.total_objective + value * left.sum() + (value - PRICE) * max(last, 0)) / days)
    return costs


def run(options: Options) -> list[Claim]:
    days, runs = (20, 1) if options.quick else (500, 3)
    rows = []
    for name, weekly in (("the same each day", False), ("with a weekly pattern", True)):
        seeds = [options.seed_for("shop", number) for number in range(runs)]
        costs = np.array([measure(weekly, days, seed) for seed in progress(seeds, "Shop")])
        ratios = (costs[:, 1:] / costs[:, :1]).T
        rows.append([name, f"{costs[:, 0].mean():.2f}", *(f"{r.mean():.3f} (worst {r.max():.3f})" for r in ratios)])
    header = ["demand", "best order-up-to rule", "advice, leftovers worth 0", "advice, leftovers worth their price"]
    print_table(f"A shop over {days} days, {runs} runs: the rule's daily cost, and the advice's over it", header, rows)
    return []


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
