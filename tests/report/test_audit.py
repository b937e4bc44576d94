import json
import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchcredo as tc
from tests.report.audits import ADVISED, SHAPES, audit, awkward, large, options, policy, quietly, rows
from torchcredo.decide import validation
from torchcredo.report.wording import DOWN, amount, percent, percent_down, plain


def regrets_of(y):
    return y - y.min(1, keepdims=True)


def limit(failures, count, decisions):
    return 1.0 if failures == count else stats.beta.isf(0.05 / decisions, failures + 1, count - failures)


def check_against_rows(frame, y, epsilon):
    names, regrets = ["bus", "train", "taxi"], regrets_of(y)
    for row in frame.itertuples():
        own = regrets[:, row.decision]
        failures = int((own > epsilon).sum())
        wins = (y[:, [row.decision]] - y > epsilon).sum(0)
        needed = next((e for e in np.sort(own) if limit((own > e).sum(), len(y), 3) <= 0.1), math.inf)
        assert (row.name, row.observed_failures, row.calibration_rows) == (names[row.decision], failures, len(y))
        assert row.certificate == pytest.approx(limit(failures, len(y), 3))
        assert row.mean_regret == pytest.approx(own.mean())
        assert row.rival_wins == wins.max() == wins[names.index(row.rival)]
        assert row.certifiable_epsilon == pytest.approx(needed)


@pytest.mark.parametrize("epsilon", [0.0, 0.7])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("kind", ["listed", "oracle"])
def test_observed_columns_match_a_count_by_hand(epsilon, maximize, kind):
    y, names = rows(100, 1)[0], ["bus", "train", "taxi"]
    if kind == "listed":
        problem = tc.FiniteProblem(np.eye(3), names=names, maximize=maximize)
    else:
        best = np.argmax if maximize else np.argmin
        problem = tc.OracleProblem(lambda cost: np.eye(3)[best(cost)], 3, names=names, maximize=maximize)
    frame = tc.Credo(problem, epsilon=epsilon).calibrate(-y if maximize else y).audit(np.eye(3)).to_frame()
    check_against_rows(frame, y, epsilon)
    assert frame.mean_objective.tolist() == pytest.approx((-y if maximize else y).mean(0)[frame.decision])
    assert frame.risk_calibrated.tolist() == pytest.approx((frame.observed_failures + 1) / 101)
    assert frame.risk_calibrated.is_monotonic_increasing
    assert frame[["risk_p", "risk_e", "risk_mc"]].isna().all().all()


def test_each_group_is_counted_on_its_own_rows():
    (y, x), frame = rows(200, 1), audit("groups").to_frame()
    for group, members in (("wet", x[:, 0] > 0), ("dry", x[:, 0] <= 0)):
        check_against_rows(frame[frame.group == group].head(3), y[members], 0.0)


def test_columns_agree_with_risk_certify_and_select():
    (train, x_train), (y, x), new = rows(200, 0), rows(200, 1), rows(30, 2)[1]
    credo = tc.Credo(options(), tc.ResidualModel()).fit(train, x=x_train).calibrate(y, x=x)
    frame = audit("cases").to_frame()
    for method in ("p", "e", "mc", "calibrated"):
        risks = credo.risk(np.eye(3), x=new, method=method).numpy()
        assert frame[f"risk_{method}"].tolist() == risks[frame.context, frame.decision].tolist()
    assert frame.certificate.tolist() == credo.certify(np.eye(3)).numpy()[frame.decision].tolist()
    assert torch.equal(audit("cases").best, credo.select(x=new))
    assert all(part.risk_calibrated.is_monotonic_increasing for _, part in frame.groupby("context"))


def test_the_epsilon_shown_is_enough_for_the_target():
    y = rows(300, 1)[0]
    for row in tc.Credo(options()).calibrate(y).audit().to_frame().itertuples():
        shown = float(amount(row.certifiable_epsilon))
        enough, short = (tc.Credo(options(), epsilon=e).calibrate(y).certify(np.eye(3)) for e in (shown, 0.998 * shown))
        assert enough[row.decision] <= 0.1 < short[row.decision]


def test_a_decision_that_never_fails_has_no_rival():
    frame = tc.Credo(options()).calibrate([[1, 1, 3]] * 80).audit().to_frame()
    assert frame.rival.isna().tolist() == [True, True, False]
    assert frame.certifiable_epsilon.tolist() == [0, 0, 2]


@pytest.mark.filterwarnings("ignore:Some input is in half precision")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_short_dtype_rounds_no_count(dtype):
    y = torch.tensor([[1.0, 5.0, 9.0]] * 301, dtype=dtype)
    result = tc.Credo(options()).calibrate(y).audit()
    assert result.columns["certificate"].dtype == dtype
    assert result.to_frame().observed_failures.tolist() == [0, 301, 301]


def test_a_second_audit_solves_nothing():
    problem = tc.OracleProblem(lambda cost: np.eye(3)[cost.argmin()], 3)
    credo = tc.Credo(problem).calibrate(rows(60, 1)[0])
    credo.audit(np.eye(3))
    solves = problem.solves
    credo.audit(np.eye(3), confidence=0.9)
    assert problem.solves == solves > 0


@pytest.mark.parametrize("most", [0, 2**22])
def test_the_history_holds_the_leaders_regrets_whether_or_not_all_are_kept(monkeypatch, most):
    monkeypatch.setattr(validation, "_MOST_KEPT_AMOUNTS", most)
    y = rows(100, 1)[0][:, ::-1]
    history = tc.Credo(options()).calibrate(y).audit().history
    assert history.decisions == [2, 1, 0]
    np.testing.assert_allclose(history.regrets, regrets_of(y)[:, [2, 1, 0]])


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape not in ("unlogged", "unseen")])
def test_the_record_quotes_a_certificate_that_belongs_to_what_it_names(shape):
    result, frame = audit(shape), audit(shape).to_frame()
    sentence = replace(result, advise=None).finding
    if shape == "groups":
        weakest = frame.groupby("group").certificate.min().idxmax()
        assert sentence.startswith(f"In the group {weakest}, ")
        frame = frame[frame.group == weakest]
    if not result.paired:
        frame = frame[frame.name == re.search("“(.*)”", sentence)[1]]
    quoted = float(re.search(r"at most ([\d.]+)%", sentence)[1]) / 100
    assert frame.certificate.max() <= quoted < frame.certificate.min() + 0.001
    assert "95% confidence" in sentence
    assert ("if always taken" in sentence) == (shape in ADVISED)
    assert result.finding == (result.advice.finding if shape in ADVISED else sentence)


@pytest.mark.parametrize("shape", ADVISED)
def test_with_covariates_the_advice_comes_first_and_no_certificate_stands_beside_a_case(shape):
    text = repr(audit(shape))
    assert text.startswith(repr(audit(shape).advice).partition("Warning")[0].rstrip())
    headers = [line.lower().split() for line in text.splitlines() if re.match(r"(?i)case  ", line)]
    assert headers and not any("certificate" in header for header in headers)


@pytest.mark.parametrize("z", [None, policy])
def test_a_case_that_is_riskier_than_the_certificate_is_pointed_out(z):
    (train, x_train), (y, x) = rows(200, 0), rows(200, 1)
    credo = tc.Credo(options(), tc.ResidualModel()).fit(train, x=x_train).calibrate(y, x=x)
    seen = set()
    for context in np.linspace(-2, 2, 9):
        found = credo.audit(z, x=[[context]])
        first = found.to_frame().iloc[0]
        riskier = first["risk_calibrated"] > first["certificate"]
        if found.advice is not None:
            riskier = bool(found.advice.risk > found.advice.certificate)
        said = re.search("higher than the certificate|riskier than the rule", json.loads(found.to_json())["finding"])
        assert bool(said) == riskier
        seen.add(riskier)
    assert seen == {False, True}


def test_the_finding_promises_nothing_where_no_row_vouches():
    assert "no certificate" in audit("unlogged").finding
    unseen = quietly(tc.Credo(options()).calibrate(rows(50, 1)[0], groups=["wet"] * 50).audit, groups=["wet", "icy"])
    assert "group icy" in unseen.finding and "100.0%" in unseen.finding
    assert re.search(r"icy .* bus .* no limit +100.0% +no limit", repr(audit("unseen")))


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_prints_and_pickles(shape):
    result = audit(shape)
    first = result.to_frame().iloc[0]
    risk = percent(first.risk_p if shape == "unlogged" else first.risk_calibrated)
    assert shape == "unseen" or any(first["name"] in line and risk in line for line in repr(result).splitlines())
    assert not re.search(r"\b(nan|None|inf)\b", repr(result))
    assert len(result) == len(result.to_frame())
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_large_audit_prints_briefly_and_says_what_is_left_out():
    assert "599,970 more rows" in (text := repr(large())) and len(text.splitlines()) < 160


def test_warnings_are_printed_and_names_cannot_steer_the_terminal():
    text = repr(awkward())
    assert "Warning: No calibration row is in the groups" in text
    assert not re.search("[\x00-\x09\x0b-\x1f]", text) and "W" * 60 not in text


def test_warnings_from_calibration_stay_with_every_audit():
    y = rows(100, 1)[0]
    credo = quietly(tc.Credo(options(), tc.ResidualModel()).fit(y).calibrate, y)
    assert "also used for fitting" in credo.audit().warnings[0]


@pytest.mark.parametrize("limits", [{"top": 0}, {"contexts": -1}, {"top": 1.5}])
def test_to_frame_refuses_limits_that_would_drop_rows_by_accident(limits):
    with pytest.raises(ValueError, match=next(iter(limits))):
        audit("cases").to_frame(**limits)


def test_every_limit_is_rounded_outward():
    random = np.random.default_rng(0)
    for risk in [*random.random(300), *10 ** random.uniform(-12, 0, 100), 0.0, 1.0]:
        assert risk * (1 - 2e-7) <= float(percent(risk)[:-1]) / 100 <= risk + 0.001
        assert risk - 0.001 <= float(percent_down(risk)[:-1]) / 100 <= risk * (1 + 2e-7)
    for value in 10 ** random.uniform(-12, 15, 300):
        for signed in (value, -value):
            low, high = (float(shown.replace(",", "")) for shown in (amount(signed, DOWN), amount(signed)))
            assert low - 1e-11 * value <= signed <= high + 1e-11 * value and high - low <= 0.0011 * value


def test_long_names_keep_the_end_that_tells_them_apart():
    assert plain("x" * 100 + "(#1a)", 30) != plain("x" * 100 + "(#1b)", 30)
    assert len(plain("x" * 100, 30)) == 30
