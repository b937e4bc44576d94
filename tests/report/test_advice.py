import io
import json
import re
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.report.audits import options, rows
from tests.report.test_page import Page
from torchcredo.report.names import ShortNames

DAYS = pd.date_range("2026-03-01", periods=6, name="day")


def fitted(informative=True, **settings):
    (train, x_train), (y, x) = rows(300, 0), rows(300, 1)
    if informative:
        train, y = train + 3 * x_train * [1, 0, -1], y + 3 * x * [1, 0, -1]
    else:
        x_train, x = rows(300, 5)[1], rows(300, 6)[1]
    return tc.Credo(options(), tc.ResidualModel(), **settings).fit(train, x=x_train).calibrate(y, x=x)


@cache
def advice():
    return fitted().recommend(x=pd.DataFrame(np.linspace(-1.5, 1.5, 6), index=DAYS), against={"today": [0, 1, 0]})


def test_each_case_is_printed_under_its_own_date_with_numbers_that_are_not_too_low():
    lines = re.findall(r"(?m)^(2026-03-\d\d) .*?([a-z]+) .* ([\d.]+)% +([\d.]+)$", repr(advice()))
    for (day, name, risk, bound), row in zip(lines, advice().to_frame().itertuples(), strict=True):
        assert (pd.Timestamp(day), name) == (row.Index, row.decision)
        assert 0 <= float(risk) - 100 * row.risk + 1e-6 < 0.1 and row.regret_bound <= float(bound) + 1e-9


def test_the_advice_says_what_it_is_shown_to_beat():
    text = " ".join(repr(advice()).split())
    assert "It is shown to beat the best fixed decision" in text and "It is shown to beat “today”" in text
    assert re.search("did not help|not shown to help", " ".join(repr(fitted(False).recommend(x=[[0.0]])).split()))


def test_csv_and_json_hold_the_frame():
    frame, content = advice().to_frame(), json.loads(advice().to_json())
    table = pd.read_csv(io.StringIO(advice().to_csv(entries=True)))
    for read in (table, pd.DataFrame(content["rows"])):
        assert read["case"].tolist() == DAYS.astype(str).tolist()
        assert read[list(frame)].values.tolist() == frame.values.tolist()
    assert table[["bus", "train", "taxi"]].values.tolist() == content["decisions"] == advice().decisions.tolist()
    assert (content["certificate"], content["beats"]["today"]) == (advice().certificate.item(), True)


def test_the_page_leads_with_the_action_and_its_numbers_in_the_users_unit(tmp_path):
    lone = fitted(relative_epsilon=0.05).recommend(x=[[1.5]])
    lone.to_html(tmp_path / "advice.html", unit="minutes")
    text = Page((tmp_path / "advice.html").read_text("utf-8").partition("<body>")[2]).text
    assert text.startswith("Decision advice Take “taxi”")
    assert re.search(r"its regret is at most [\d.]+ minutes", text) and "within 5% of optimal" in text
    assert lone.unit is None and lone.finding in Page(lone._repr_html_()).text


def test_every_form_says_when_regrets_are_against_a_heuristic(tmp_path, undrawn):
    with pytest.warns(tc.CredoWarning, match="heuristic"):
        problem = tc.OracleProblem(lambda cost: np.eye(3)[cost.argmin()], 3, exact=False)
        credo = tc.Credo(problem).fit(rows(40, 0)[0]).calibrate(rows(60, 1)[0])
        results = credo.recommend(), credo.audit(), credo.backtest([1, 0, 0], rows(30, 2)[0])
    for result in results:
        result.to_html(tmp_path / "page.html")
        for text in (str(result), result._repr_html_(), (tmp_path / "page.html").read_text("utf-8")):
            assert "Regrets are measured against what the heuristic solver finds" in " ".join(text.split())


def test_long_decisions_get_distinct_names_and_a_table_of_what_they_hold():
    variables = [f"road_{number:02}" for number in range(30)]
    routes = np.ones((3, 30))
    routes[[0, 1, 2], [14, 15, 16]] = 0
    y = np.random.default_rng(0).normal(size=(80, 30))
    audit = tc.Credo(tc.FiniteProblem(routes, names=variables)).calibrate(y).audit()
    names = audit.short_names()(audit.decisions)
    text = " ".join(repr(audit).split())
    assert len(set(names)) == 3 and all(
        re.fullmatch(r"Plan \w{5}", name) and re.search(rf"{name} (Plan \w+ )?Holds: road_00", text) for name in names
    )
    assert audit.short_names().difference(*audit.decisions[:2]) == "adds road_14; drops road_15"


def test_no_two_of_many_decisions_share_a_code():
    points = torch.rand(3000, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    names = ShortNames(tc.FiniteProblem(points).labels_of, None, [points])(points)
    assert len(set(names)) == len(points)


def test_a_backtest_plots_and_writes_what_happened(ax, tmp_path):
    y = rows(300, 2)[0]
    y[150:, 0] += 3
    with pytest.warns(tc.CredoWarning, match="alarm"):
        monitor = tc.Credo(options()).calibrate(rows(300, 1)[0]).backtest([1, 0, 0], y)
    frame = monitor.to_frame()
    stated, observed, certificate, alarm = monitor.plot(ax, window=25).lines
    assert stated.get_ydata() == pytest.approx(frame["risk"].rolling(25).mean()[24:])
    assert observed.get_ydata() == pytest.approx(frame["failed"].rolling(25).mean()[24:])
    assert certificate.get_ydata()[0] == monitor.certificate and alarm.get_xdata()[0] == frame["alarm"].argmax() > 150
    monitor.to_html(tmp_path / "monitor.html")
    for text in (Page((tmp_path / "monitor.html").read_text("utf-8")).text, " ".join(str(monitor).split())):
        assert f"The alarm sounded at case {frame['alarm'].argmax()}" in text


def test_a_monitor_opens_with_todays_action_and_does_not_reassure_beside_many_failures(tmp_path, undrawn):
    monitor = fitted().backtest([0, 1, 0], rows(60, 2)[0], x=rows(60, 2)[1])
    monitor.predict(x=pd.DataFrame([[0.0], [1.0]], index=DAYS[:2]))
    monitor.to_html(tmp_path / "monitor.html")
    source = (tmp_path / "monitor.html").read_text("utf-8")
    assert monitor.to_frame()["failed"].mean() > 0.6 and not monitor.alarm
    assert "<h1>For 2026-03-02, take “train”</h1>" in source and "most cases fall short" in source
    assert re.match(r"For 2026-03-02, take “train”\n.*\n2026-03-02 .*train.*\n2026-03-01 ", str(monitor))


def test_a_monitors_dates_and_legend_fit_on_a_phone(ax):
    y, x = rows(60, 2)
    days = pd.date_range("2026-01-01", periods=60)
    monitor = fitted().backtest([1, 0, 0], pd.DataFrame(y, index=days), x=pd.DataFrame(x, index=days))
    ax.figure.set_size_inches(4.1, 3.8)
    monitor.plot(ax).figure.draw_without_rendering()
    boxes = [part.get_window_extent() for part in (*ax.get_xticklabels(), ax.get_legend())]
    assert len(boxes) > 2 and all(box.x0 >= 0 and box.x1 <= ax.figure.bbox.x1 for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_monitor_with_no_outcome_yet_prints_but_does_not_plot(tmp_path):
    monitor = fitted().monitor([1, 0, 0])
    monitor.predict(x=[[0.0]])
    monitor.to_html(tmp_path / "monitor.html")
    assert "1 case waits for an outcome" in " ".join(str(monitor).split())
    with pytest.raises(ValueError, match="observe"):
        monitor.plot()
