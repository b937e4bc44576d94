import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.isotonic import IsotonicRegression

import torchcredo as tc
from tests.references import Fixed, Shifted, brute_margins, choose
from torchcredo.conformal import clopper_pearson
from torchcredo.decide.sampler import BLOCK_CASES

METHODS = ["p", "e", "mc", "calibrated"]
OPTIONS = np.eye(3)


def rows(count, seed=0, dim=3):
    rng = np.random.default_rng(seed)
    x = 1.5 * rng.normal(size=(count, dim))
    return x + rng.normal(size=x.shape), x


def calibrated(count=80, model=None, **options):
    y, x = rows(count)
    return tc.Credo(tc.FiniteProblem(OPTIONS), model or Shifted(), **options).calibrate(y, x=x)


def cheapest(x):
    return torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[x.argmin(1)]


class Offsets:
    """Each context plus the same few offsets, so that a test knows the draws."""

    offsets = torch.tensor(np.random.default_rng(5).normal(size=(20, 3)))

    def sample(self, num_samples, *, x=None, generator=None):
        return self.offsets[:num_samples, None] + x


@pytest.mark.filterwarnings("ignore:The calibration rows contradict")
@pytest.mark.parametrize("epsilon", [0.0, 0.4])
def test_every_method_against_plain_numpy(epsilon):
    (y, x), new, offsets = rows(80), rows(6, 1)[1], Offsets.offsets.numpy()
    credo = calibrated(model=Offsets(), epsilon=epsilon, num_samples=20)
    scores = np.linalg.norm(y - x - offsets[0], axis=1)
    assert credo.scores.numpy() == pytest.approx(scores)

    def margins(contexts):
        return np.stack([brute_margins(OPTIONS, OPTIONS, contexts + offset, epsilon) for offset in offsets])

    m = margins(new)
    expected = {
        "mc": (m < 0).mean(0),
        "p": 1 - (scores <= m[..., None]).sum(-1).mean(0) / 81,
        "e": np.where(m > 0, np.minimum(1, (scores.sum() + m) / (81 * m)), 1).mean(0),
        "calibrated": np.zeros((6, 3)),
    }
    past, failed = (margins(x) < 0).mean(0), y - y.min(1, keepdims=True) > epsilon
    for (row, j), score in np.ndenumerate(expected["mc"]):
        fit = IsotonicRegression().fit([*past[:, j], score], [*failed[:, j], 1.0])
        expected["calibrated"][row, j] = fit.predict([score])[0]
    for method, risk in expected.items():
        assert credo.risk(OPTIONS, x=new, method=method).numpy() == pytest.approx(risk, abs=1e-12)
    assert credo.certify(OPTIONS).tolist() == clopper_pearson(failed.sum(0), 80).tolist()


def test_mc_converges_to_the_true_risk():
    example = tc.examples.setting_one()
    truth = 1 - norm.cdf(-1) ** 2, *[0.5 + norm.cdf(-1) ** 2 / 2] * 2
    for count in (100, 10_000, 1_000_000):
        risk = tc.Credo(example.problem, example.model, num_samples=count).risk(example.decisions, method="mc")
        assert risk.tolist() == pytest.approx(truth, abs=2 / count**0.5)


@pytest.mark.parametrize("method", METHODS)
def test_shapes_and_one_set_of_draws(method):
    credo, x = calibrated(), torch.tensor(rows(5, 1)[1])
    table = credo.risk(OPTIONS, x=x, method=method)
    assert table.shape == (5, 3)
    assert torch.equal(credo.risk(OPTIONS[1], x=x, method=method), table[:, 1])
    assert torch.equal(credo.risk(OPTIONS[::-1], x=x, method=method), table.flip(1))
    assert torch.equal(credo.audit(OPTIONS, x=x).columns[f"risk_{method}"], table)
    if method != "calibrated":
        own = table.gather(1, x.argmin(1, keepdim=True))[:, 0]
        assert torch.allclose(credo.risk(cheapest(x), x=x, method=method, paired=True), own, atol=1e-14)
        assert torch.allclose(credo.risk(cheapest, x=x, method=method), own, atol=1e-14)


def test_logged_decisions_stand_for_the_policy_that_made_them():
    (y, x), new = rows(200), torch.tensor(rows(50, 1)[1])
    credo = tc.Credo(tc.FiniteProblem(OPTIONS), Shifted()).calibrate(y, x=x, decisions=cheapest(torch.tensor(x)))
    by_policy = credo.risk(cheapest, x=new, method="calibrated")
    assert torch.equal(credo.risk(cheapest(new), x=new, paired=True, method="calibrated"), by_policy)
    failures = (y.argmin(1) != x.argmin(1)).sum()
    assert credo.certify().item() == credo.certify(cheapest).item() == clopper_pearson(failures, 200).item()


def test_without_covariates_or_a_model_the_calibrated_risk_counts_failures():
    y = rows(60)[0]
    failures = 60 - np.bincount(y.argmin(1))
    for model in (None, Shifted(1.8, [0, 0, 0])):
        credo = tc.Credo(tc.FiniteProblem(OPTIONS), model).calibrate(y)
        assert credo.risk(OPTIONS, method="calibrated").tolist() == ((failures + 1) / 61).tolist()
        assert credo.select().tolist() == OPTIONS[failures.argmin()].tolist()
        assert credo.audit().to_frame()["observed_failures"].tolist() == sorted(failures)


def test_one_calibration_row():
    credo = tc.Credo(tc.FiniteProblem(np.eye(2)), Fixed([[0.0, 9.0]])).calibrate([[0.0, 8.0]])
    assert credo.risk(np.eye(2)).tolist() == credo.risk(np.eye(2), method="calibrated").tolist() == [0.5, 1]
    with pytest.warns(tc.CredoWarning, match="Too few"):
        assert credo.certify([1, 0]).item() == pytest.approx(0.95)


@pytest.mark.parametrize("method", METHODS)
def test_each_group_is_calibrated_on_its_own_rows(method):
    (y, x), new = rows(160), rows(8, 1)[1]
    labels, asked = np.array(["north", "south"] * 80), np.array(["south"] * 3 + ["north"] * 5)
    credo = tc.Credo(tc.FiniteProblem(OPTIONS), Offsets(), num_samples=20).calibrate(y, x=x, groups=labels)
    risk = credo.risk(OPTIONS, x=new, method=method, groups=asked)
    for label in ("north", "south"):
        alone = copy.copy(credo).calibrate(y[labels == label], x=x[labels == label])
        assert torch.allclose(risk[asked == label], alone.risk(OPTIONS, x=new[asked == label], method=method))
        assert torch.equal(credo.certify(OPTIONS, group=label), alone.certify(OPTIONS))


@pytest.mark.filterwarnings("ignore::torchcredo.errors.FarContextsWarning")
@pytest.mark.parametrize("method", METHODS)
def test_an_unseen_group_has_risk_one(method):
    y, x = rows(80)
    credo = tc.Credo(tc.FiniteProblem(OPTIONS), Shifted()).calibrate(y, x=x, groups=[7] * 80)
    with pytest.warns(tc.CredoWarning, match=r"groups \[8\]"):
        risk = credo.risk([1, 0, 0], x=[[-9, 0, 0]] * 2, method=method, groups=[7, 8])
    assert risk[0] < 0.5 and risk[1] == 1
    with pytest.warns(tc.CredoWarning, match=r"groups \[8\]"):
        assert credo.certify(OPTIONS, group=8).tolist() == [1, 1, 1]


@pytest.mark.parametrize("method", METHODS)
def test_select_takes_the_least_risky(method):
    credo, x = calibrated(), rows(30, 1)[1]
    risk, chosen = credo.risk(OPTIONS, x=x, method=method), credo.select(x=x, method=method)
    assert torch.equal((risk * chosen).sum(1), risk.amin(1))
    if method == "calibrated":
        assert torch.equal(chosen, credo.audit(x=x).best)


def test_ties_go_to_mc_and_then_to_the_mean_objective():
    def choice(scenarios, **options):
        credo = tc.Credo(tc.FiniteProblem(OPTIONS, **options), Fixed(scenarios)).calibrate([[99.0, 99.0, 99.0]])
        return int(credo.select(method="p").argmax())

    assert choice([[0, 1, 9], [1, 0, 9], [1, 0, 9], [-9, 9, 9], [1, 0, 9]]) == 1
    assert choice([[0, 1, 9], [5, 0, 9]]) == 1
    assert choice([[0, -1, -9], [-5, 0, -9]], maximize=True) == 1


def test_the_seed_alone_fixes_the_answer():
    class Careless:
        def sample(self, num_samples, *, x=None, generator=None):
            return x + torch.randn(num_samples, *x.shape, dtype=x.dtype)

    x, state = rows(4, 1)[1], torch.get_rng_state()
    first, again, other = (calibrated(model=Careless(), seed=seed).risk(OPTIONS, x=x) for seed in (3, 3, 4))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


def test_more_contexts_leave_the_whole_blocks_alone():
    credo, x = calibrated(num_samples=10), rows(3 * BLOCK_CASES + 5, 1)[1]
    part = credo.risk(OPTIONS, x=x[: 2 * BLOCK_CASES])
    assert torch.equal(credo.risk(OPTIONS, x=x)[: len(part)], part)


def test_calibration_rows_are_worked_on_once():
    class Counting(Shifted):
        contexts = 0

        def sample(self, num_samples, *, x=None, generator=None):
            self.contexts += len(x)
            return super().sample(num_samples, x=x, generator=generator)

    (y, x), problem = rows(40), tc.OracleProblem(lambda cost: OPTIONS[cost.argmin()], 3)
    credo = tc.Credo(problem, Counting(), num_samples=5).calibrate(y, x=x)
    credo.risk(OPTIONS, x=x[:2], method="calibrated")
    contexts, solves = credo.model.contexts, problem.solves
    credo.risk(OPTIONS, x=x[:2], method="calibrated")
    credo.certify(OPTIONS)
    assert (credo.model.contexts, problem.solves) == (contexts + 2, solves)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["finite", "linear", "searched", "jumping"])
def test_no_tensor_is_made_off_the_inputs_device(kind, dtype, device):
    problem = {
        "finite": lambda: tc.FiniteProblem(OPTIONS),
        "linear": lambda: tc.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None)),
        "searched": lambda: tc.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None), search="region"),
        "jumping": lambda: tc.FiniteProblem(OPTIONS, objective=lambda z, y: (z * (y > 0)).sum(-1), thresholds=[0] * 3),
    }[kind]()
    y, x = (torch.tensor(part, dtype=dtype, device=device) for part in rows(60))
    credo = tc.Credo(problem, Shifted(), epsilon=0.1, num_samples=20)
    # Whatever is made without naming a device lands on meta, and cannot be mixed with real tensors.
    with torch.device("meta"):
        credo.calibrate(y, x=x, groups=["all"] * 60)
        results = [credo.risk(OPTIONS, x=x[:3], method=method, groups="all") for method in METHODS]
        results += [credo.scores, credo.certify(OPTIONS), credo.select(x=x[:3], groups="all")]
        results += [credo.audit(x=x[:3], groups="all").columns["certificate"], credo.certify_selection().certificate]
        results += [problem.solve(y), problem.margin(OPTIONS, y), problem.nearest_failure(OPTIONS, y)]
    assert {(result.device, result.dtype) for result in results} == {(device, dtype)}


def test_named_columns_are_matched_by_name():
    y, x = rows(120)
    y, x = pd.DataFrame(y, columns=list("abc")), pd.DataFrame(x, columns=list("uvw"))

    def risk(order):
        credo = tc.Credo(tc.FiniteProblem(OPTIONS, names=list("abc")), tc.GaussianMixture(1))
        credo.fit(y[:60].iloc[:, order], x=x[:60]).calibrate(y[60:], x=x[60:].iloc[:, order])
        return credo.risk(pd.DataFrame(OPTIONS, columns=list("abc")).iloc[:, order], x=x[:4].iloc[:, order])

    assert torch.equal(risk([2, 0, 1]), risk([0, 1, 2]))


def test_a_pipeline_picks_its_covariates_by_name():
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline

    y, x = rows(120)
    table = pd.DataFrame(x, columns=list("uvw"))
    picking = make_pipeline(make_column_transformer(("passthrough", ["v"])), LinearRegression())
    risks = [
        tc.Credo(tc.FiniteProblem(OPTIONS), tc.ResidualModel(predictor)).fit(y, x=x).risk(OPTIONS, x=x, method="mc")
        for predictor, x in ((picking, table), (None, table[["v"]]))
    ]
    assert torch.equal(*risks)


def test_copies_and_later_edits_of_the_input_change_nothing():
    y, x = (torch.tensor(part) for part in rows(150))
    credo = tc.Credo(tc.FiniteProblem(choose(2, 3)), tc.GaussianMixture(1)).fit(y[:70], x=x[:70])
    new = x[:5].clone()
    before = credo.calibrate(y[70:], x=x[70:]).audit(x=new).to_frame()
    y.zero_(), x.zero_()
    for twin in (copy.deepcopy(credo), pickle.loads(pickle.dumps(credo))):
        pd.testing.assert_frame_equal(twin.audit(x=new).to_frame(), before)


def test_candidates_come_from_the_training_rows_when_there_is_no_list():
    y = rows(200)[0] + [0, 1, 50]
    credo = tc.Credo(tc.OracleProblem(lambda cost: OPTIONS[cost.argmin()], 3), tc.GaussianMixture(1))
    assert credo.fit(y[:100]).calibrate(y[100:]).audit().decisions.tolist() == OPTIONS[:2].tolist()
    with pytest.raises(ValueError, match="Pass candidate"):
        tc.Credo(credo.problem).calibrate(y).select()


def test_progress_goes_to_standard_error_and_only_when_asked(capsys):
    x = rows(600, 1)[1]
    calibrated(num_samples=5).risk(OPTIONS, x=x, method="mc")
    assert capsys.readouterr() == ("", "")
    calibrated(num_samples=5, progress=True).risk(OPTIONS, x=x, method="mc")
    printed = capsys.readouterr()
    assert not printed.out and "Cases" in printed.err


@pytest.mark.parametrize("through_credo", [False, True])
def test_a_model_fitted_beforehand_keeps_its_column_names(through_credo):
    y, x = rows(160)
    y, x = pd.DataFrame(y + np.array([0, 1, 2]), columns=list("abc")), pd.DataFrame(x, columns=list("uvw"))
    model = tc.ResidualModel()
    fitter = tc.Credo(tc.FiniteProblem(OPTIONS), model) if through_credo else model
    fitter.fit(y[:80][list("cab")], x=x[:80][list("wuv")])
    problem = tc.FiniteProblem(OPTIONS, names=list("abc"))
    afresh = tc.Credo(problem, tc.ResidualModel()).fit(y[:80], x=x[:80])
    risks = [c.calibrate(y[80:], x=x[80:]).risk(OPTIONS, x=x[:5]) for c in (tc.Credo(problem, model), afresh)]
    assert torch.allclose(*risks)


def test_an_audit_keeps_the_names_of_the_plans():
    plans = pd.DataFrame(OPTIONS[:2], index=["near", "far"])
    frame = calibrated().audit(plans, x=[[3, 0, 3]]).to_frame()
    assert frame["name"].tolist() == ["far", "near"]
