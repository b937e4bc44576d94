"""Problems and data to try the library on: the paper's problems, and the data of the manual's worked examples."""

from .data import Prices, Roads, electricity_prices, los_angeles
from .paper import (
    Example,
    grid_upgrade,
    integer,
    overload,
    quadratic,
    second_order_cone,
    setting_one,
    setting_two,
    threshold_knapsack,
    triage,
    umbrella,
)

__all__ = [
    "Example",
    "Prices",
    "Roads",
    "electricity_prices",
    "grid_upgrade",
    "integer",
    "los_angeles",
    "overload",
    "quadratic",
    "second_order_cone",
    "setting_one",
    "setting_two",
    "threshold_knapsack",
    "triage",
    "umbrella",
]
