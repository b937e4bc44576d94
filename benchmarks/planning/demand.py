"""Orders for a restaurant's seven ingredients: the forest's draws, beside quantile forests and a constant."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import torchcredo as tc
from benchmarks.common import data_folder, print_table
from benchmarks.paper.harness import Claim, Options, main

BOTH_COSTS = 10.0
"""What a unit short and a unit left over cost together."""
SHORT_COSTS = {"9 for all": np.full(7, 9.0), "1 to 9, by product": np.array([9, 1, 7.5, 2.5, 5, 9, 1])}
_PRODUCTS = 7
_SEEDS = 5


class Days(NamedTuple):
    x: pd.DataFrame
    y: pd.DataFrame


def read_demand(folder: Path) -> tuple[Days, Days, Days]:
    """In time order, 55% of the days to fit, 20% to calibrate and 25% to test.

    The covariates are the calendar, the weather, the means of the last 7 and 28 days, and the demand a week ago.
    """
    table = pd.read_csv(folder / "demand" / "yaz.csv", index_col="date", parse_dates=True)
    y = table.iloc[:, -_PRODUCTS:].astype(float)
    past = [y.shift().rolling(days).mean().add_suffix(f"_mean_{days}") for days in (7, 28)]
    calendar_and_weather = pd.get_dummies(table.iloc[:, :-_PRODUCTS]).astype(float)
    x = pd.concat([calendar_and_weather, *past, y.shift(7).add_suffix("_week_ago")], axis=1).dropna()
    fit, calibration, test = np.split(x.index, [int(0.55 * len(x)), int(0.75 * len(x))])
    return Days(x.loc[fit], y.loc[fit]), Days(x.loc[calibration], y.loc[calibration]), Days(x.loc[test], y.loc[test])


def mean_cost(orders: np.ndarray, demand: pd.DataFrame, short: np.ndarray) -> float:
    """For each product and day."""
    excess = orders - demand.to_numpy()
    return float(np.maximum((BOTH_COSTS - short) * excess, -short * excess).mean())


def newsvendor_orders(draws: np.ndarray, short: np.ndarray) -> np.ndarray:
    """The orders `[..., p]` with the least mean cost over `draws`, `[K, ..., p]`."""
    levels = enumerate(short / BOTH_COSTS)
    return np.stack([np.quantile(draws[..., j], level, axis=0, method="inverted_cdf") for j, level in levels], axis=-1)


def quantile_forest_orders(fit: Days, x: pd.DataFrame, seed: int = 0, trees: int = 100) -> dict[str, np.ndarray]:
    """For each of `SHORT_COSTS`, the orders from one random forest for each product (Bertsimas and Kallus)."""
    from quantile_forest import RandomForestQuantileRegressor

    orders = {name: np.empty((len(x), _PRODUCTS)) for name in SHORT_COSTS}
    for j, product in enumerate(fit.y):
        forest = RandomForestQuantileRegressor(
            trees, min_samples_leaf=5, max_features=0.4, max_samples_leaf=None, random_state=seed
        )
        levels = [short[j] / BOTH_COSTS for short in SHORT_COSTS.values()]
        quantiles = forest.fit(fit.x, fit.y[product]).predict(x, quantiles=levels, weighted_leaves=True)
        for name, column in zip(orders, quantiles.T, strict=True):
            orders[name][:, j] = column
    return orders


def run(options: Options) -> list[Claim]:
    folder = data_folder()
    if folder is None:
        return []
    fit, _, test = read_demand(folder)
    seeds, trees = (1, 5) if options.quick else (_SEEDS, 100)
    costs: dict[str, list[list[float]]] = {}
    for seed in range(options.seed, options.seed + seeds):
        forest = tc.ForestModel(trees, seed=seed).fit(fit.y, x=fit.x)
        generator = torch.Generator().manual_seed(seed)
        draws = {
            "the training rows' quantile": fit.y.to_numpy(),
            "ForestModel, 100 independent draws": forest.sample(100, x=test.x, generator=generator).numpy(),
            "ForestModel, 100 draws as a Credo takes them": forest.sample_common(
                100, x=test.x, generator=generator
            ).numpy(),
        }
        orders = {
            rule: {name: newsvendor_orders(values, short) for name, short in SHORT_COSTS.items()}
            for rule, values in draws.items()
        }
        orders["quantile-forest, one for each product"] = quantile_forest_orders(fit, test.x, seed, trees)
        for rule, own in orders.items():
            costs.setdefault(rule, []).append([mean_cost(own[name], test.y, SHORT_COSTS[name]) for name in own])
    rows = [
        [rule, *(f"{column.mean():.2f} ({column.min():.2f} to {column.max():.2f})" for column in np.transpose(values))]
        for rule, values in costs.items()
    ]
    title = f"Demand: mean cost for each product and day, with the range over {seeds} seeds"
    print_table(title, ["orders from", *(f"a unit short costs {name}" for name in SHORT_COSTS)], rows)
    return []


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
