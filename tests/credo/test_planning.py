"""Advice that solves the planning problem, against textbook answers, and the bounds on its cost and feasibility."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.stats import binom, norm

import torchcredo as tc
from tests.credo.worlds import WORLDS, at_least_zero
from tests.references import Shifted
from torchcredo.conformal import clopper_pearson

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
GRID = np.arange(0, 201.0, 2)


def capacity(short):
    """Capacity costs 1, and a shortfall `short`."""
    return tc.LinearProgram(
        [[-1, -1]], [0], bounds=(0, None), cost=[1, short], uncertain={"b_ub": [[-1]]}, recourse=[1]
    )


def cover(most=None):
    """The order must meet the demand."""
    return tc.LinearProgram([[-1]], [0], bounds=(0, most), cost=[1], uncertain={"b_ub": [[-1]]})


def mismatch(z, y):
    return ((z - y).clip(min=0) + 4 * (y - z).clip(min=0)).sum(-1)


def orders(sign=1):
    """A unit left costs 1, and a unit short 4. With a sign of -1, the same as a gain."""
    return tc.FiniteProblem(GRID[:, None], objective=lambda z, y: sign * mismatch(z, y), maximize=sign < 0)


def normal(width=20.0, dim=1):
    return torch.distributions.Normal(torch.full((dim,), 100.0, dtype=torch.float64), width)


def demands(count, seed=0, dim=1):
    return np.random.default_rng(seed).normal(100, 20, (count, dim))


def fitted(problem, rows, model=None, **settings):
    return tc.Credo(problem, model, **settings).fit(rows[: len(rows) // 2]).calibrate(rows[len(rows) // 2 :])


def test_the_farmer_is_told_the_textbooks_acres():
    acres, yields = cp.Variable(3, nonneg=True), cp.Parameter(3)
    bought, sold, beets = (cp.Variable(2, nonneg=True) for _ in range(3))
    harvest = cp.multiply(yields, acres)
    profit = sold @ [170, 150] + beets @ [36, 10] - bought @ [238, 210] - acres @ [150, 230, 260]
    needs = [harvest[:2] + bought - sold >= [200, 240], cp.sum(beets) <= harvest[2], beets[0] <= 6000]
    problem = tc.ConvexProgram(cp.Problem(cp.Maximize(profit), [cp.sum(acres) <= 500, *needs]), acres, yields)
    years = np.tile(np.outer([0.8, 1, 1.2], [2.5, 3, 20]), (10, 1))
    advice = fitted(problem, years, relative_epsilon=0.05).recommend(by="cost")
    assert advice.decisions.tolist() == pytest.approx([170, 80, 250], abs=1e-3)
    # Birge and Louveaux give both profits.
    assert advice.objective.item() == pytest.approx(108390)
    assert advice.rules.mean_objective["best for the mean forecast"] == pytest.approx(107240)
    assert advice.objective_bound.item() == pytest.approx(48820)


def test_each_product_gets_its_own_quantile_of_each_cases_samples():
    short = np.array([9.0, 7, 1])
    order, demand = cp.Variable(3, nonneg=True), cp.Parameter(3)
    cost = (10 - short) @ cp.pos(order - demand) + short @ cp.pos(demand - order)
    rng = np.random.default_rng(0)
    centre = rng.uniform(50, 150, (43, 3))
    y, samples = centre + 5 * rng.normal(size=centre.shape), centre + 5 * rng.normal(size=(25, *centre.shape))
    credo = tc.Credo(tc.ConvexProgram(cp.Problem(cp.Minimize(cost)), order, demand), epsilon=50).fit(y[:10])
    advice = credo.calibrate(y[10:40], samples=samples[:, 10:40]).recommend(samples=samples[:, 40:], by="cost")
    best = np.sort(samples[:, 40:], 0)[[22, 17, 2], :, [0, 1, 2]].T
    assert advice.rule == "best on average" and advice.decisions.numpy() == pytest.approx(best, abs=1e-4)
    excess = best - samples[:, 40:]
    assert advice.objective.numpy() == pytest.approx(np.maximum((10 - short) * excess, -short * excess).sum(2).mean(0))


@pytest.mark.parametrize("sign", [1, -1])
def test_by_cvar_takes_the_least_mean_of_the_worst_tenth(sign):
    rows = np.random.default_rng(0).lognormal(4.3, 0.3, (400, 1))
    advice = fitted(orders(sign), rows).recommend(by="cvar", level=0.9)
    costs = np.sort(mismatch(torch.tensor(GRID[:, None, None]), torch.tensor(rows[:200])).numpy(), 1)
    assert advice.decisions.item() == GRID[costs[:, 180:].mean(1).argmin()] > GRID[costs.mean(1).argmin()]


def test_a_lead_in_risk_that_may_be_luck_does_not_buy_a_ruinous_plan():
    """Nearly every plan fails nearly always. The least expected cost is 177."""
    rng = np.random.default_rng(0)
    rows, fresh = rng.lognormal(4.55, 0.3, (300, 1)), rng.lognormal(4.55, 0.3, 100_000)
    advice = fitted(capacity(20), rows, relative_epsilon=0.01).recommend()
    assert advice.decisions.item() + 20 * np.maximum(fresh - advice.decisions.item(), 0).mean() < 190
    assert advice.cheapest is None


def test_a_real_lead_in_risk_is_taken_and_its_price_is_stated():
    rows = np.random.default_rng(0).lognormal(4.55, 0.3, (600, 1))
    with pytest.warns(tc.CredoWarning, match='use by="cost"'):
        advice = fitted(capacity(20), rows, relative_epsilon=0.3).recommend()
    advised, cheapest = (advice.rules.loc[name] for name in (advice.rule, advice.cheapest))
    assert advised.observed_failures < cheapest.observed_failures and advised.mean_objective > cheapest.mean_objective


def test_among_infinite_regrets_the_rule_that_is_least_often_infeasible_wins():
    rows = demands(400, 5)
    advice = fitted(cover(), rows, tc.ForestModel(), relative_epsilon=0.1).recommend(by="regret")
    assert advice.rules.observed_infeasible[advice.rule] == advice.rules.observed_infeasible.min()
    assert (rows[200:] > advice.decisions.item()).mean() < 0.05


@pytest.mark.parametrize("by", ["risk", "cost", "cvar"])
def test_a_rule_of_the_users_that_is_clearly_better_is_the_advice(by, tmp_path):
    """A line cannot see that the first option is dear at both extremes. The user knows it."""

    def ours(x):
        return np.where(x**2 < 0.5, [1, 0], [0, 1])

    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 1))
    y = np.c_[x**2, np.full(600, 0.5)] + rng.normal(0, 0.1, (600, 2))
    credo = tc.Credo(tc.FiniteProblem(np.eye(2)), tc.ResidualModel()).fit(y[:200], x=x[:200])
    new = [[-2.0], [0.0], [2.0]]
    advice = credo.calibrate(y[200:], x=x[200:]).recommend(x=new, by=by, level=0.5, against={"ours": ours})
    assert advice.rule == "ours" and advice.decisions.argmax(1).tolist() == [1, 0, 1]
    credo.monitor(advice).save(tmp_path / "saved")
    assert torch.equal(tc.Monitor.load(tmp_path / "saved", policy=ours).predict(x=new).decisions, advice.policy(new))


def test_a_rule_of_the_users_that_is_cheaper_by_luck_is_not():
    rows = demands(200)
    credo = fitted(orders(), rows)
    lucky = orders().solve_stochastic(rows[100:])
    advice = credo.recommend(by="cost", against={"lucky": lucky})
    assert advice.rules.mean_objective.idxmin() == "lucky" != advice.rule


@pytest.mark.parametrize("model", [None, normal()])
def test_where_no_plan_is_feasible_in_every_scenario_a_less_cautious_one_is_advised(model):
    advice = fitted(cover(most=135), demands(400), model).recommend(by="cost")
    assert 115 < advice.decisions.item() <= 135 and "less cautious" in advice.finding


def test_a_solver_for_one_scenario_says_that_it_may_miss_the_best_plan():
    problem = tc.OracleProblem(lambda y: y, 1, objective=mismatch)
    advice = fitted(problem, demands(100), epsilon=20).recommend(by="cost")
    assert "single scenarios' optima" in advice.finding and advice.decisions.item() == pytest.approx(117, abs=8)


@pytest.mark.parametrize("width", [20.0, 8.0])
def test_the_service_level_holds_and_costs_little(width):
    problem, served = cover(), []
    for trial in range(8):
        credo = fitted(problem, demands(400, trial), normal(width), num_samples=30, seed=trial)
        advice = credo.recommend(by="cost", service_level=0.9, confidence=0.9)
        assert advice.service_level == 0.9
        served.append(norm.cdf(advice.decisions.item(), 100, 20))
    assert binom.cdf(sum(share >= 0.9 for share in served), 8, 0.9) > 1e-3 and np.mean(served) < 0.96


def test_a_service_level_beyond_the_rows_says_what_was_reached_and_what_it_takes():
    advice = fitted(cover(), demands(100)).recommend(by="cost", service_level=0.99)
    assert advice.service_level == pytest.approx(0.05 ** (1 / 50)) and advice.service_target == 0.99
    assert "94.1%" in advice.finding and "299 calibration rows" in advice.finding
    assert demands(100)[50:].max() <= advice.decisions.item() < 170


def queue():
    rate, arrivals = cp.Variable(nonneg=True), cp.Parameter()
    return tc.ConvexProgram(cp.Problem(cp.Minimize(rate + 10 * cp.inv_pos(rate - arrivals))), rate, arrivals)


def listed_cover():
    return tc.FiniteProblem(GRID[:, None], objective=lambda z, y: torch.where(z >= y, z, torch.inf).sum(-1))


@pytest.mark.parametrize("make", [queue, listed_cover])
def test_a_service_level_is_tested_where_the_objective_hides_a_constraint(make):
    rows = demands(110)
    credo = tc.Credo(make()).fit(rows[:10]).calibrate(rows[10:])
    advice = credo.recommend(by="cost", service_level=0.95)
    assert advice.service_level == 0.95 <= norm.cdf(advice.decisions.item(), 100, 20)
    assert credo.calibrate(rows[10:], censored=rows[10:] > 110).certify([200.0], event="infeasible") > 0.3


@pytest.mark.parametrize("fit", [False, True])
def test_a_plan_that_was_fitted_to_the_calibration_rows_is_not_certified_by_them_in_silence(fit, tmp_path):
    credo = fitted(cover(), demands(200)) if fit else tc.Credo(cover()).calibrate(demands(200))
    advice = credo.recommend(by="cost", service_level=0.8 if fit else None)
    credo.save(tmp_path / "orders.credo")
    for judge in (credo, tc.Credo.load(tmp_path / "orders.credo").to("cpu")):
        with pytest.warns(tc.CredoWarning, match="decision was made with the calibration rows"):
            judge.certify(advice.decisions, event="infeasible")


def test_the_plan_for_the_mean_is_not_advised_on_a_lead_that_may_be_luck():
    rows = np.tile([[10.0], [20.0], [30.0]], (20, 1))
    lucky = np.vstack([rows, np.full((21, 1), 20.0)])
    advice = tc.Credo(capacity(short=4)).fit(rows).calibrate(lucky).recommend(by="cost")
    assert advice.rules["mean_objective"].idxmin() == "best for the mean forecast"
    assert advice.decisions.item() == pytest.approx(30)


def test_the_least_risky_rule_is_not_advised_on_a_lead_in_cost_that_may_be_luck():
    # The first option is usually free, but costs 2 on average against the second's 1.
    rows = np.tile([[0.0, 1.0]] * 3 + [[8.0, 1.0]], (20, 1))
    lucky = np.tile([[0.0, 1.0]] * 9 + [[8.0, 1.0]], (6, 1))
    credo = tc.Credo(tc.FiniteProblem(np.eye(2)), tc.ForestModel()).fit(rows).calibrate(lucky)
    advice = credo.recommend(by="cost")
    assert advice.rules["mean_objective"].idxmin() == "least risky"
    assert advice.decisions.tolist() == [0, 1]


def test_a_safety_stock_asks_for_no_negative_demand():
    # Exactly the demand is shipped, out of the stock.
    problem = tc.LinearProgram(
        [[-1, 1]], [0], [[0, 1]], [0], bounds=(0, None), cost=[1, 0.1], uncertain={"b_eq": [[1]]}, recourse=[1]
    )
    rows = np.random.default_rng(0).lognormal(3, 0.7, (1300, 1))
    advice = tc.Credo(problem).fit(rows[:300]).calibrate(rows[300:]).recommend(by="cost", service_level=0.98)
    assert advice.service_level == 0.98 <= norm.cdf(np.log(advice.decisions.item()), 3, 0.7) < 0.998


def test_a_service_level_that_does_not_bind_costs_nothing():
    problem = tc.LinearProgram(
        np.hstack([-np.eye(2)] * 2),
        [0, 0],
        bounds=(0, None),
        cost=[1, 1, 100, 1.5],
        uncertain={"b_ub": -np.eye(2)},
        recourse=[2, 3],
    )
    credo = fitted(problem, np.random.default_rng(0).lognormal(3, 0.7, (400, 2)))
    plain, served = (credo.recommend(by="cost", service_level=level).objective for level in (None, 0.9))
    assert served <= plain


def test_under_a_service_level_the_saving_is_still_against_the_plan_for_the_mean():
    problem = tc.LinearProgram([[-1, -1]], [0], bounds=(0, None), known={"b_ub": [[-1]]})
    prices, needs = demands(100, dim=2), demands(100, seed=1)
    credo = tc.Credo(problem).fit(prices[:50], known=needs[:50]).calibrate(prices[50:], known=needs[50:])
    advice = credo.recommend(known=needs[:1], by="cost", service_level=0.9)
    assert advice.savings.loc["best for the mean forecast", "mean"] == 0


def test_an_unbounded_stochastic_program_names_its_case():
    with pytest.raises(tc.SolverError, match=r"scenarios of case 1 .* unbounded"):
        tc.LinearProgram(bounds=[(0, None)]).solve_stochastic([[[3.0], [1.0]], [[-1.0], [-2.0]]])


def test_a_service_level_that_the_model_rules_out_is_not_claimed():
    advice = fitted(cover(most=110), demands(400)).recommend(by="cost", service_level=0.9)
    assert advice.service_level < norm.cdf(advice.decisions.item(), 100, 20) and "not likely to help" in advice.finding


@pytest.mark.parametrize(
    "asked", [{"by": "cost"}, {"by": "cvar", "level": 0.7}, {"by": "cost", "service_level": 0.8}, {}]
)
def test_each_kind_of_rule_is_saved_with_its_monitor(asked, tmp_path):
    world = WORLDS["demand" if "service_level" in asked or not asked else "recourse"]
    credo = world.credo(Shifted(0.5), train=10, held=40, num_samples=20 if asked.get("by") == "cvar" else 8)
    new = world.rows(3, 7)[1]
    advice = credo.recommend(**new, **asked)
    credo.monitor(advice, level=advice.level).save(tmp_path / "saved")
    reading = tc.Monitor.load(tmp_path / "saved", model=Shifted(0.5)).predict(**new)
    assert "fixed" not in advice.rule
    torch.testing.assert_close(reading[:3], (advice.decisions, advice.risk, advice.regret_bound))


@pytest.mark.parametrize("known", [False, True])
def test_an_affine_objective_takes_at_most_five_solves_for_each_row(known):
    """Every scenario has an optimum of its own, so the pool of rivals never stops growing."""
    calls = []

    def solve(cost, radius=1.0):
        calls.append(cost)
        return -radius * cost / np.linalg.norm(cost)

    rng = np.random.default_rng(0)
    y = rng.normal(1, 1, (43, 6))
    cases = {"x": y + rng.normal(size=y.shape), "known": np.ones((43, 1)) if known else None}
    fit, held, new = (
        {name: None if part is None else part[rows] for name, part in cases.items()}
        for rows in np.split(np.arange(43), [20, 40])
    )
    credo = tc.Credo(tc.OracleProblem(solve, 6, known_dim=int(known)), Shifted(), epsilon=0.5)
    credo.fit(y[:20], **fit).calibrate(y[20:40], **held).recommend(**new)
    assert len(calls) <= 5 * 43


def test_without_a_model_the_objective_bound_is_an_order_statistic_and_takes_no_solve():
    y = WORLDS["oracle"].rows(19, 0)[0] - 5
    for maximize, rank in ((False, 17), (True, 1)):
        problem = tc.OracleProblem(lambda cost: 1 / 0, 3, maximize=maximize)
        assert tc.Credo(problem).calibrate(y).objective_bound(np.eye(3)).tolist() == np.sort(y, 0)[rank].tolist()


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "model", [Shifted(0.5), Shifted(0.05), Shifted(0.5, [-1.5, 0, 1])], ids=["right", "narrow", "biased"]
)
def test_the_objective_bound_covers_and_is_sharp(model, maximize):
    world, sign = WORLDS["listed"], -1 if maximize else 1
    problem = tc.FiniteProblem(np.eye(3), maximize=maximize)
    coverage, errors = [], []
    for trial in range(15):
        y, cases = world.rows(200, [trial, 2])
        credo = world.credo(model, train=0, held=99, seed=trial, problem=problem, num_samples=200)
        bound = credo.objective_bound([1, 0, 0], **cases).numpy()
        coverage.append((sign * y[:, 0] <= sign * bound).mean() - 0.9)
        errors.append(np.abs(bound - cases["x"][:, 0] - sign * 0.5 * norm.ppf(0.9)).mean())
    assert at_least_zero(coverage) and np.mean(errors) < 0.2


def test_a_certificate_of_infeasibility_counts_only_broken_constraints():
    rows = demands(80)
    credo = tc.Credo(cover()).calibrate(rows)
    limits = credo.certify([[120.0], [140.0]], event="infeasible")
    assert limits.tolist() == clopper_pearson([(rows > 120).sum(), (rows > 140).sum()], 80).tolist()
    assert credo.certify([[120.0], [140.0]]).tolist() == [1, 1]
    with pytest.raises(ValueError, match="cannot tell"):
        blind = tc.OracleProblem(lambda cost, known: known, 1, known_dim=1, exact=False)
        tc.Credo(blind).calibrate(rows, known=rows).certify([1], event="infeasible")


def test_a_rival_is_held_against_a_plan_with_its_own_best_recourse():
    rows = np.random.default_rng(0).permutation(60)[:, None] + 100.0
    frame = tc.Credo(capacity(3)).calibrate(rows).audit([[1.0]]).to_frame()
    assert frame["rival_wins"].tolist() == [60]


def test_one_wild_row_does_not_set_the_plan_for_a_service_level():
    problem = tc.LinearProgram(-np.eye(2), [0, 0], bounds=(0, None), cost=[1, 1], uncertain={"b_ub": -np.eye(2)})
    rows = demands(400, dim=2)
    rows[0, 0] = 1000
    plan = fitted(problem, rows).recommend(by="cost", service_level=0.8).decisions.numpy()
    assert norm.cdf(plan, 100, 20).prod() > 0.8 and plan.max() < 140


@pytest.mark.parametrize("period", [2, 7])
def test_a_cycle_in_the_rows_is_not_lost_when_they_are_thinned(period):
    rows = demands(1000 * period + 70) / 20
    rows[1::period] += 50
    credo = tc.Credo(capacity(short=20)).fit(rows[:-70]).calibrate(rows[-70:])
    assert credo.recommend(by="cost").fixed_decision.item() == pytest.approx(np.quantile(rows, 0.95), abs=0.3)


def test_sold_out_days_do_not_hand_the_choice_to_the_rule_that_orders_least():
    rows = demands(600)
    sales = np.minimum(rows[300:], 115)
    credo = tc.Credo(capacity(short=10), epsilon=20).fit(rows[:300]).calibrate(sales, censored=sales == 115)
    for by in ("cost", "risk"):
        advice = credo.recommend(by=by)
        assert advice.decisions.item() >= 115
    # In the full rows 90 mostly loses to 120, though it mostly wins in those that did not sell out.
    rules = {"less": [90.0], "more": [120.0]}
    sales = np.minimum(rows, 100)
    table = credo.calibrate(sales[300:], censored=sales[300:] == 100).compare(rules, baseline="more", by="cost")
    assert table.loc["less", "rows_better"] > table.loc["less", "rows_worse"]
    assert not table.loc["less", "beats_baseline"]


def test_listed_decisions_with_an_objective_of_their_own_have_a_regret_bound():
    rows = demands(200)
    samples = demands(20 * 200, seed=1).reshape(20, 200, 1)
    credo = tc.Credo(orders()).calibrate(rows[:100], samples=samples[:, :100])
    bounds = credo.regret_bound([116.0], samples=samples[:, :100])
    assert (orders().regret([116.0], rows[:100]) <= bounds).sum() == 91
