"""What people do to a daily job: repeat it, correct it, skip it, and run it twice at once."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.credo.worlds import WORLDS
from torchcredo.errors import AlarmWarning, CorrectionWarning, ReusedRowsWarning

DAYS = pd.date_range("2026-01-01", periods=130)
_Y, _CASES = WORLDS["listed"].rows(130, 3)
Y, X = pd.DataFrame(_Y, DAYS), pd.DataFrame(_CASES["x"], DAYS)
READING = ["risk", "regret_bound"]


@pytest.fixture(scope="module")
def start():
    """Gives a monitor that has run through the days from 100 to `end`."""
    with warnings.catch_warnings(action="ignore", category=tc.CredoWarning):
        credo = tc.Credo(WORLDS["listed"].problem(), tc.ResidualModel(), num_samples=16)
        advice = credo.fit(Y[:40], x=X[:40]).calibrate(Y[40:100], x=X[40:100]).recommend(x=X[100:101])

    def start(end=110, y=Y, x=X):
        return credo.backtest(advice, y[100:end], x=x[100:end], rate=0.05)

    return start


def reloaded(monitor, path):
    monitor.save(path)
    return tc.Monitor.load(path)


def spoilt(table, row):
    table = table.copy()
    table.iloc[row] = table.iloc[row, ::-1].to_numpy() * [1.3, 1, 0.7]
    return table


@pytest.mark.parametrize(
    "written",
    [
        lambda days: days,
        lambda days: days.strftime("%Y-%m-%d"),
        lambda days: days.date,
        lambda days: days.tz_localize("Europe/Berlin"),
    ],
)
def test_a_repeat_changes_nothing_however_its_date_is_written(start, written, tmp_path):
    monitor = start()
    first = monitor.predict(x=X[110:112])
    monitor = reloaded(monitor, tmp_path / "before")
    again = monitor.predict(x=X[108:112].set_axis(written(DAYS[108:112])))
    monitor.observe(Y[:110].set_axis(written(DAYS[:110])).astype("float32"))
    assert again.cases == [8, 9, 10, 11]
    torch.testing.assert_close([part[2:] for part in again[:3]], list(first[:3]))
    monitor.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


def test_row_numbers_name_no_case(start):
    monitor = start()
    for day in (110, 111):
        monitor.predict(x=X[day : day + 1].set_axis([3]))
        monitor.observe(Y[day : day + 1].set_axis([3]))
    assert len(monitor.to_frame()) == 12 and monitor.corrections.empty


def test_a_corrected_outcome_leaves_a_clean_monitor_and_the_given_readings(start, tmp_path):
    typo = Y.copy()
    typo.iloc[103] = 500 * start(103).predict(x=X[103:104]).decisions[0].numpy()
    monitor, clean = start(y=typo), start()
    misled, right = monitor.predict(x=X[110:111]), clean.predict(x=X[110:111])
    given = monitor.to_frame()
    monitor = reloaded(monitor, tmp_path / "monitor")
    with pytest.warns(CorrectionWarning, match="outcome of 2026-04-14,"):
        monitor.observe(Y[:110])
    monitor = reloaded(monitor, tmp_path / "monitor")
    frame = monitor.to_frame()
    assert not given[READING].equals(clean.to_frame()[READING])
    pd.testing.assert_frame_equal(frame[READING], given[READING])
    revised = frame.drop(columns=READING).rename(columns=lambda name: name.removeprefix("revised_"))
    pd.testing.assert_frame_equal(revised, clean.to_frame(), check_like=True)
    assert monitor.waiting[READING].iloc[0].tolist() == [right.risk, right.regret_bound] != list(misled[1:3])
    record = monitor.corrections
    assert record["corrected"].tolist() == ["outcome", "reading"]
    assert record["regret"].iloc[0] == 500 and record["risk"].iloc[1] == misled.risk
    assert "Corrected after they first came: 2026-04-14." in " ".join(str(monitor).split())
    torch.testing.assert_close(monitor.predict(x=X[111:])[:3], clean.predict(x=X[111:])[:3])


def test_a_corrected_forecast_gets_new_advice(start):
    monitor = start()
    wrong = monitor.predict(x=spoilt(X, 110)[110:111])
    with pytest.warns(CorrectionWarning, match="inputs of 2026-04-21"):
        reading = monitor.predict(x=X[110:111])
    torch.testing.assert_close(reading[:4], start().predict(x=X[110:111])[:4])
    assert monitor.corrections["decision"].item() == wrong.decisions[0].tolist() != reading.decisions[0].tolist()


def test_inputs_that_are_corrected_after_the_outcome_are_not_called_advised(start):
    monitor, clean = start(x=spoilt(X, 104)), start()
    with pytest.warns(CorrectionWarning):
        monitor.predict(x=X[100:110])
    frame = monitor.to_frame()
    assert frame.index[~frame["advised"]].tolist() == [DAYS[104]]
    assert frame["regret"].equals(clean.to_frame()["regret"])
    assert frame["revised_risk"].tolist() == clean.to_frame()["risk"].tolist()


def test_an_alarm_that_typos_set_off_ends_with_them():
    y = pd.DataFrame(np.random.default_rng(0).normal([0, 9], size=(110, 2)), DAYS[:110])
    monitor = tc.Credo(tc.FiniteProblem(np.eye(2))).calibrate(y[:100]).monitor([1, 0])
    with pytest.warns(AlarmWarning):
        monitor.observe(y[100:].add([20, 0]))
    with pytest.warns(CorrectionWarning):
        monitor.observe(y)
    assert not monitor.alarm and monitor.to_frame()["advised"].all()


def test_the_rows_that_it_started_from_are_never_counted_again(start):
    monitor = start()
    with pytest.warns(ReusedRowsWarning, match="started from 2026-04-10"):
        assert monitor.predict(x=X[99:100]).cases == [-1]
    with pytest.warns(CorrectionWarning, match="start a new monitor"):
        monitor.observe(spoilt(Y, 50)[:110])
    assert monitor.waiting.empty and monitor.to_frame().equals(start().to_frame())


def test_a_longer_history_than_the_monitor_started_from_adds_only_its_later_days(tmp_path):
    tc.Credo(WORLDS["listed"].problem()).calibrate(Y[50:100]).save(tmp_path / "credo")
    monitor = tc.Credo.load(tmp_path / "credo").monitor([1, 0, 0])
    with pytest.warns(tc.CredoWarning, match="started from later rows: 2026-01-01, .* and 45 more"):
        monitor.observe(Y[:105])
    monitor.observe(Y[:106])
    assert monitor.to_frame().index.equals(DAYS[100:106])


def test_unlabelled_calibration_rows_that_come_again_are_warned_of():
    monitor = tc.Credo(WORLDS["listed"].problem()).calibrate(_Y[:100]).monitor([1, 0, 0])
    with pytest.warns(ReusedRowsWarning, match="also used for calibration"):
        monitor.observe(Y)


def test_missed_days_are_absorbed_as_not_advised(start):
    monitor = start()
    monitor.predict(x=X[110:111])
    with pytest.raises(ValueError, match="run backwards"):
        monitor.observe(Y[:113][::-1], x=X)
    with pytest.warns(tc.CredoWarning, match="No advice was given for 2026-04-22, 2026-04-23"):
        monitor.observe(Y[:113], x=X[105:])
    frame = monitor.to_frame()
    assert frame["advised"].tolist() == [True] * 11 + [False] * 2
    pd.testing.assert_frame_equal(frame.assign(advised=True), start(113).to_frame())


def test_a_missed_day_with_nothing_to_decide_from_is_counted_once_that_comes(start, tmp_path):
    monitor = start()
    with pytest.warns(tc.CredoWarning, match="not counted"):
        monitor.observe(Y[110:111], strict=False)
    monitor = reloaded(monitor, tmp_path / "monitor")
    assert "not counted: 2026-04-21" in monitor.to_json()
    monitor.predict(x=X[110:111])
    monitor.observe(Y[110:111])
    assert "not counted" not in monitor.to_json() and not monitor.to_frame()["advised"].iloc[-1]


def test_an_outcome_goes_to_its_own_day_while_an_earlier_one_waits(start):
    monitor = start()
    monitor.predict(x=X[110:113])
    with pytest.warns(tc.CredoWarning, match="no outcome yet for 2026-04-21"):
        monitor.observe(Y.loc[DAYS[111]])
    for _ in range(2):
        monitor.drop(labels=["2026-04-21"])
    monitor.observe(Y[110:113][::-1])
    assert monitor.to_frame()["regret"][10:].equals(start(113).to_frame()["regret"][11:])


def test_shops_that_share_a_date_are_cases_of_their_own(start):
    monitor = start()
    x, y = (table[110:113].set_axis([DAYS[110]] * 3) for table in (X, Y))
    assert monitor.predict(x=x).cases == monitor.predict(x=x).cases == [10, 11, 12]
    for shop in range(3):
        monitor.observe(y[shop : shop + 1])
    monitor.observe(y[1:])
    with pytest.raises(ValueError, match="cannot be paired"):
        monitor.observe(y[1:] + 1)
    assert monitor.to_frame()["regret"].tolist() == start(113).to_frame()["regret"].tolist()


def test_a_second_job_waits_for_the_first_or_gives_up(start, tmp_path):
    path = tmp_path / "monitor"
    start().save(path)
    errors = []

    def second(timeout):
        try:
            with tc.Monitor.open(path, timeout=timeout) as monitor:
                monitor.observe(Y[110:111])
        except TimeoutError as error:
            errors.append(str(error))

    impatient, patient = (threading.Thread(target=second, args=[timeout]) for timeout in (0, 60))
    with tc.Monitor.open(path) as monitor:
        impatient.start()
        impatient.join()
        patient.start()
        monitor.predict(x=X[110:111])
    patient.join()
    assert len(errors) == 1 and "Another job" in errors[0]
    assert tc.Monitor.load(path).to_frame().equals(start(111).to_frame())


def test_a_monitor_that_has_gone_further_is_kept_beside_its_replacement(start, tmp_path):
    path = tmp_path / "monitor"
    for end in (110, 110, 112):
        start(end).save(path)
    assert not list(tmp_path.glob("*.old*"))
    for monitor, kept in ((start(111), "monitor.old"), (start(111, y=spoilt(Y, 105)), "monitor.old1")):
        before = path.read_bytes()
        with pytest.warns(tc.CredoWarning, match=f"kept as .*{kept}"):
            monitor.save(path)
        assert (tmp_path / kept).read_bytes() == before


def test_jobs_that_overlap_without_the_lock_lose_no_case_in_silence(start, tmp_path):
    start().save(tmp_path / "monitor")
    one, other = (tc.Monitor.load(tmp_path / "monitor") for _ in range(2))
    one.predict(x=X[110:111].to_numpy())
    other.predict(x=X[111:112].to_numpy())
    one.save(tmp_path / "monitor")
    with pytest.warns(tc.CredoWarning, match="kept as"):
        other.save(tmp_path / "monitor")
