"""The promises that hold for cases in order, on the bare updates, where long runs are cheap."""

from collections import deque

import numpy as np
import pytest
import torch
from sklearn.isotonic import IsotonicRegression

from torchcredo.conformal import ConformalQuantile, VennAbers, clopper_pearson
from torchcredo.conformal.online import Alarm, Surcharge


@pytest.mark.parametrize("slope", [1, 0, -1])
def test_appended_outcomes_against_isotonic_regression(slope):
    rng = np.random.default_rng(0)
    scores = rng.integers(25, size=90) / 24
    failed = rng.random(90) < 0.5 + slope * (scores - 0.5)
    regrets = rng.exponential(size=90)

    def fitted(rows):
        risk = VennAbers.fit(torch.tensor(scores[:rows, None]), torch.tensor(failed[:rows, None]))
        return risk, ConformalQuantile.fit(torch.tensor(regrets[:rows, None]))

    risk, bound = fitted(10)
    for row in range(10, 90):
        for score in (-1, scores[row], scores[row] + 0.01, 2):
            fit = IsotonicRegression().fit([*scores[:row], score], [*failed[:row], 1.0])
            in_a_batch = fitted(row)[0](torch.tensor([[score]], dtype=torch.float64)).item()
            assert risk.at(score) == in_a_batch == pytest.approx(fit.predict([score])[0])
        risk.append(scores[row], bool(failed[row]))
        bound.append(regrets[row], 0.0, 1.0)
    assert bound.at(0.0, 1.0, 0.9, rounded=False) == bound.correction(0.9).item() == np.sort(regrets)[81]


def worst_stretch(excess):
    """The greatest sum over consecutive entries."""
    totals = np.cumsum([0, *excess])
    return (totals - np.minimum.accumulate(totals)).max()


@pytest.mark.parametrize("delay", [0, 1, 30])
@pytest.mark.parametrize("rate", [0.02, 0.3, 1.0])
def test_the_readings_keep_up_with_an_adversary_that_also_picks_the_calibrated_risk(rate, delay):
    rng = np.random.default_rng(delay)
    for _ in range(10):
        surcharge, waiting, excess = Surcharge(rate), deque(), []
        for threshold in rng.choice([0.0, 0.5, 0.99, 1.0], 10).repeat(150):
            reading = surcharge.reading(rng.random() ** 8)
            waiting.append((reading, reading < threshold))
            excess.append((reading < threshold) - reading)
            if len(waiting) > delay:
                surcharge.update(*waiting.popleft())
        assert worst_stretch(excess) <= 1 / rate + delay + 1


def first_alarm(certificate, failures):
    alarm = Alarm(certificate)
    for case, failed in enumerate(failures.tolist()):
        alarm.update(failed)
        if alarm.sounded:
            return case
    return np.inf


def test_the_alarm_is_rarely_false_and_quick_after_a_jump():
    rng = np.random.default_rng(0)
    certificates = [clopper_pearson(rng.binomial(500, 0.25), 500).item() for _ in range(200)]
    steady = np.array([first_alarm(certificate, rng.random(2000) < 0.25) for certificate in certificates])
    jump = np.repeat([0.25, 0.65], [1000, 100])
    after_jump = np.array([first_alarm(certificate, rng.random(1100) < jump) for certificate in certificates])
    assert np.isfinite(steady).mean() <= 0.1
    assert np.isfinite(after_jump).mean() >= 0.95


def test_the_alarm_keeps_its_level_when_the_certificate_is_only_just_true():
    rng = np.random.default_rng(1)
    assert np.isfinite([first_alarm(0.3, rng.random(1000) < 0.3) for _ in range(300)]).mean() <= 0.05
