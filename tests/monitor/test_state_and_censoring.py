"""Decisions that set the next case's known inputs, and outcomes that were seen only in part."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcredo as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
DEMAND = np.random.default_rng(0).gamma(6, 20 / 6, (460, 1))
STOCK = np.maximum(30 - np.roll(DEMAND, 1), 0)


def shop(leftover_value):
    """Order at 2, lose a sale at 6, and keep a unit at 0.2."""
    sides = {"uncertain": {"b_eq": [[1]]}, "known": {"b_eq": [[-1]]}}
    cost = [2, 6, 0.2 - leftover_value]
    problem = tc.LinearProgram(A_eq=[[1, 1, -1]], b_eq=[0], bounds=(0, None), cost=cost, recourse=[1, 2], **sides)
    credo = tc.Credo(problem, tc.ResidualModel(), relative_epsilon=0.1, num_samples=50)
    return credo.fit(DEMAND[:300], known=STOCK[:300]).calibrate(DEMAND[300:340], known=STOCK[300:340])


def carry(stock, order, demand):
    return (stock + order - demand).clamp_min(0)


def up_to_30(_, stock):
    return (30 - stock).clamp_min(0)


@pytest.fixture(scope="module")
def plain_shop():
    return shop(0)


def test_carry_is_a_loop_in_which_each_case_leaves_the_next_its_stock(plain_shop, tmp_path):
    demand = DEMAND[340:352]
    plain_shop.backtest(up_to_30, demand, known=4, carry=carry).save(tmp_path / "monitor")
    tested = tc.Monitor.load(tmp_path / "monitor", policy=up_to_30)
    monitor = plain_shop.monitor(up_to_30)
    stock, total = 4.0, 0.0
    for (wanted,) in demand:
        monitor.predict(known=[[stock]])
        monitor.observe([wanted])
        total += 2 * (30 - stock) + 6 * max(wanted - 30, 0) + 0.2 * max(30 - wanted, 0)
        stock = max(30 - wanted, 0)
    pd.testing.assert_frame_equal(tested.to_frame(), monitor.to_frame())
    assert tested.to_frame()["known[0]"].tolist() == pytest.approx([4, *STOCK[341:352, 0]])
    content = json.loads(tested.to_json())
    assert tested.total_objective == content["total_objective"] == pytest.approx(total)
    assert "no guarantee" in content["finding"]


def test_advice_that_values_what_is_left_costs_what_the_best_order_up_to_rule_does():
    credo, demand = shop(2), DEMAND[340:]
    advice = credo.recommend(known=[[0.0]], by="cost")
    monitor = credo.backtest(advice, demand, known=[0.0], carry=carry)
    total, stock = monitor.total_objective, monitor.to_frame()["known[0]"]
    sold = np.minimum(demand, demand.T)
    best = (2 * sold + 6 * (demand.T - sold) + 0.2 * (demand - sold)).sum(1).min()
    assert best <= total + 2 * stock.sum() <= 1.03 * best


@pytest.mark.parametrize(
    ("known", "step", "message"),
    [
        (None, carry, "one case's known inputs"),
        (STOCK[:3], carry, "has 3 rows"),
        ([0.0], lambda *_: torch.tensor([torch.nan]), "carry for row 0"),
        ([0.0], lambda *_: None, "carry for row 0"),
    ],
)
def test_a_state_of_another_shape_is_refused(plain_shop, known, step, message):
    with pytest.raises(ValueError, match=message):
        plain_shop.backtest(up_to_30, DEMAND[340:343], known=known, carry=step)


def newsvendor(**options):
    """Buy at 2 and sell at 5."""
    problem = tc.LinearProgram(
        [[-1, 1], [0, 1]],
        [0, 0],
        bounds=(0, None),
        cost=[-2, 5],
        uncertain={"b_ub": [[0], [1]]},
        recourse=[1],
        maximize=True,
    )
    return tc.Credo(problem, epsilon=15, **options)


SOLD_OUT = DEMAND[:, 0] > 22
FAILS = (3 * DEMAND[:, 0] - (5 * np.minimum(DEMAND[:, 0], 22) - 44) > 15) | SOLD_OUT


@pytest.mark.parametrize("sales", [np.minimum(DEMAND, 22), np.where(DEMAND > 22, np.nan, DEMAND)])
def test_censored_rows_count_as_failures_and_are_reported_apart(sales, tmp_path):
    newsvendor().calibrate(sales[:200], censored=SOLD_OUT[:200]).save(tmp_path / "credo")
    credo = tc.Credo.load(tmp_path / "credo")
    failures, censored = FAILS[:200].sum(), SOLD_OUT[:200].sum()
    assert credo.certify([22.0]).item() == pytest.approx(stats.beta.isf(0.05, failures + 1, 200 - failures))
    assert credo.regret_bound([22.0]) == torch.inf and credo.objective_bound([22.0]) == -torch.inf
    audit = credo.audit([[22.0]])
    for table in (credo.compare({"today": [22.0]}), audit.to_frame()):
        assert table[["observed_failures", "observed_censored", "observed_infeasible"]].iloc[0].tolist() == [
            failures,
            censored,
            0,
        ]
    assert f"In {censored} of 200 the outcome was censored" in json.loads(audit.to_json())["finding"]
    assert "the outcome was censored" in json.loads(credo.recommend().to_json())["finding"]

    monitor = credo.backtest([22.0], sales[200:], censored=SOLD_OUT[200:])
    frame = monitor.to_frame()
    assert frame["failed"].tolist() == FAILS[200:].tolist() and frame["censored"].tolist() == SOLD_OUT[200:].tolist()
    assert (frame["objective"][SOLD_OUT[200:]] == -np.inf).all()
    assert monitor.total_objective == pytest.approx((5 * DEMAND[200:, 0] - 44)[~SOLD_OUT[200:]].sum())


def test_a_censored_outcome_that_comes_in_full_later_is_a_correction():
    monitor = newsvendor().calibrate(DEMAND[:50]).monitor([22.0])
    for _ in range(2):
        monitor.observe([np.nan], censored=True, labels=["Monday"])
    assert monitor.to_frame()["failed"].tolist() == [True]
    with pytest.warns(tc.errors.CorrectionWarning):
        monitor.observe([23.0], labels=["Monday"])
    assert monitor.to_frame()[["regret", "censored"]].to_numpy().tolist() == [[3.0, False]]


def test_a_fit_on_sales_is_warned_of():
    with pytest.warns(tc.CredoWarning, match="orders too little"):
        newsvendor(model=tc.ResidualModel()).fit(np.minimum(DEMAND, 22), censored=SOLD_OUT)
