"""What an advice says, from numbers written out here, so that each sentence can be checked by eye."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from tests.report.audits import AWKWARD, numbers
from tests.report.audits import written_advice as advice
from tests.report.test_page import Page


def lone(**changes):
    first = {name: getattr(advice(), name)[0] for name in ("decisions", "risk", "regret_bound", "objective")}
    return advice(**first | {"objective_bound": numbers(1000.2)[0], "index": None, "given": None} | changes)


def printed(result):
    return " ".join(str(result).split())


@pytest.fixture
def forms(tmp_path, undrawn):
    def all_three(result):
        result.to_html(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text("utf-8").partition("<body>")[2]
        return printed(result), Page(result._repr_html_()).text, Page(page).text

    return all_three


def test_every_form_answers_a_managers_questions_in_their_order(forms):
    answers = [
        "2026-03-01 3.25 wet 235 86 900 1,001 5.1% 210.1 no",
        "2026-03-02 4 dry 200 90.5 1,100 1,301 17.0% 300 yes",
        "Expected cost:? 1,000 EUR",
        "Saving:? 120 EUR.? In a case, against “today”. The approximate 95% interval is 80.01 to 160.0.",
        "Risk in the long run:? at most 17.6%",
        "Main cause of regret:? demand",
        "Needs a look:? 1 of 2 cases",
        "Approximate 95% interval",
        "The rules in the past cases",
    ]
    for text in forms(advice(automatic=torch.tensor([True, False]), max_risk=0.1)):
        assert re.search(".*".join(answers), text)
        assert "0.175" not in text and "17.5%" not in text


def test_a_gain_reads_as_a_gain_and_its_floor_is_rounded_down(forms):
    for text in forms(lone(maximize=True, unit="$", objective_bound=numbers(-799.91)[0])):
        assert re.search(r"Expected gain:? \$900.*it is at least -\$800.0.*Extra gain:? \$120", text)
        assert not re.search("(?i)cost|sav(ing|es)", text)


def test_a_plan_is_spelt_out_unless_it_has_a_name():
    assert lone().finding.startswith("Set chairs to 235 and tables to 86: the expected cost is 900 EUR")
    named = lone(labels=lambda points: ["Spring plan"] * len(points))
    assert named.finding.startswith("Take “Spring plan”") and "Spring plan 235 86" in printed(named)
    assert lone(rule="today").finding.startswith("Set chairs to 235 and tables to 86, as in “today”:")


def test_shown_to_be_better_stands_on_the_winners_row_alone():
    rows = str(advice()).partition("The rules in the past cases")[2].splitlines()
    assert [row.split("  ")[0] for row in rows if "shown to be better" in row] == ["best on average"]
    assert re.search(r"today .* 50.0% +shown to be worse", str(advice()))


def test_json_calls_every_savings_interval_approximate_and_does_not_round():
    saved = json.loads(advice().to_json())
    today = {"baseline": "today", "mean": 120, "lower": 80.019, "upper": 159.91, "interval": "approximate"}
    assert today in saved["savings"] and {row["interval"] for row in saved["savings"]} == {"approximate"}
    assert saved["rows"][0]["objective_bound"] == 1000.2 and saved["causes"][0]["uncertain_value"] == "demand"


def with_saving(mean, lower, upper):
    return advice(savings=pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}, index=["today"]))


def test_a_loss_is_not_called_a_saving_and_luck_is_called_luck():
    assert "Extra cost: 30 EUR. In a case, against “today”" in printed(with_saving(-30, -50, -10))
    assert "is 10 to 50." in printed(with_saving(-30, -50, -10))
    assert "is -5 to 65. So this could be chance" in printed(with_saving(30, -5, 65))
    unknown = with_saving(math.inf, math.nan, math.nan)
    assert "Saving: unknown" in printed(unknown) and "nan" not in printed(unknown)
    assert json.loads(unknown.to_json(), parse_constant=pytest.fail)["savings"][0]["mean"] == "Infinity"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"group_certificates": {"inland": 0.05, "coast": 0.4001}}, "group is coast, where the certificate is 40.1%"),
        ({"suggested_epsilon": 450.0}, "ranked by cost. Accepting a regret of 450 EUR would tell them apart"),
        ({"rule": "best fixed decision", "cheapest": "best on average"}, "often, the extra cost is 50 EUR a case"),
        ({"notes": ["It fell back on a less cautious plan."]}, "It fell back on a less cautious plan."),
    ],
)
def test_the_finding_holds_what_must_not_be_missed(changes, words):
    result = advice(**changes)
    assert words in result.finding and words in printed(result) and words in json.loads(result.to_json())["finding"]


def test_an_expected_cost_that_leaves_out_infeasible_cases_says_so():
    rules = advice().rules.assign(observed_infeasible=[0, 7, 0])
    assert "leaves out being infeasible, as in 7 past cases" in printed(advice(rules=rules))
    assert "nfeasible" not in printed(advice())
    past = pd.DataFrame(dict.fromkeys(rules.index, [900.0] * 93 + [math.inf] * 7))
    assert "best on average 900 in 93 cases" in printed(advice(rules=rules, past_objectives=past))


def test_a_service_level_is_rounded_down_and_a_missed_one_is_said():
    text = printed(advice(service_level=0.9399, service_target=0.95))
    assert "Service level: at least 93.9%" in text and "short of the 95%" in text


def test_when_no_case_can_be_automatic_it_says_how_many_rows_it_would_take():
    text = printed(advice(automatic=torch.tensor([False, False]), max_risk=0.01, rows_to_automate=1200))
    assert "2 of 2 cases" in text and "about 1,200 past cases" in text


def test_an_automatic_case_that_is_riskier_than_the_promise_is_pointed_out():
    both = torch.tensor([True, True])
    assert "as here, can be riskier" in printed(advice(automatic=both, max_risk=0.1))
    assert "as here, can be riskier" not in printed(advice(automatic=both, max_risk=0.2))
    assert "Needs a look: no" in printed(lone(automatic=torch.tensor(True), max_risk=0.1))


def test_the_plots_show_the_costs_beside_todays_and_the_causes(ax):
    result = advice()
    result.past_objectives.loc[:2, "today"] = math.inf
    spread, causes = next(section.plots for section in result._report().sections if section.plots)
    spread.draw(ax)
    own = result.past_objectives["best on average"]
    assert [text.get_text() for text in ax.texts] == [
        f"The advice: mean {own.mean():,.0f}",
        "“today”: 3 not drawn",
    ]
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights / heights.sum(), np.histogram(own, edges)[0] / 100)
    ax.clear()
    causes.draw(ax)
    assert [bar.get_width() for bar in ax.containers[0]] == [60, 5]


def test_users_text_stays_text_wherever_it_stands(tmp_path):
    script, image, formula = AWKWARD[:3]
    base = advice()
    result = replace(
        base,
        variables=[script, formula],
        given=pd.DataFrame({image: [script, AWKWARD[5]]}),
        explain=lambda: base.causes.set_axis([script, formula]),
        index=pd.Index([image, formula], name=script),
        group_certificates={image: 0.5},
        notes=[script],
    )
    result.to_html(tmp_path / "page.html", unit="<b>$\\frac{")
    for page in (Page((tmp_path / "page.html").read_text("utf-8")), Page(result._repr_html_())):
        assert not {"script", "b"} & page.tags and all(address.startswith("data:") for address in page.addresses)
        assert script in page.text and formula in page.text
    assert not re.search("[\x00-\x09\x0b-\x1f]", str(result))
