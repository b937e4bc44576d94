"""The same question gets the same answer, whatever the batch, the history or the order of labelled columns."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.credo.worlds import OPTIONS, WORLDS, cheapest
from tests.references import Shifted

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")

MODELS = {
    "mixture": lambda: tc.GaussianMixture(2),
    "residual": tc.ResidualModel,
    "point": tc.PointModel,
    "forest": tc.ForestModel,
    "network": lambda: tc.MixtureDensityNetwork(max_epochs=1),
    "vae": lambda: tc.VAE(max_epochs=1),
}


def by_case(credo, x):
    advice = credo.recommend(x=x)
    methods = ("p", "e", "mc", "calibrated") if isinstance(credo.problem, tc.FiniteProblem) else ("mc", "calibrated")
    columns = [credo.risk(OPTIONS, x=x, method=method) for method in methods]
    columns += [credo.regret_bound(OPTIONS, x=x), credo.select(x=x, candidates=OPTIONS), advice.decisions]
    return torch.column_stack([*columns, advice.risk, advice.regret_bound])


@pytest.mark.parametrize(("world", "model"), [*(("listed", model) for model in MODELS), ("oracle", "residual")])
def test_any_split_or_order_of_a_batch_gives_the_same_numbers(world, model):
    credo = WORLDS[world].credo(MODELS[model]())
    x = WORLDS[world].rows(300, 7)[1]["x"]
    whole = by_case(credo, x)
    rng = np.random.default_rng(0)
    for rows in np.split(rng.permutation(300), [1, 2, 20]):
        torch.testing.assert_close(by_case(credo, x[rows]), whole[rows], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["listed", "searched", "oracle", "closures", "recourse"])
def test_any_order_of_calls_gives_the_same_numbers(name):
    world = WORLDS[name]
    cases = world.rows(3, 7)[1]
    z = world.decision
    calls = [
        lambda credo: credo.risk(z, method="mc", **cases),
        lambda credo: credo.risk(z, method="calibrated", **cases),
        lambda credo: credo.regret_bound(z, level=0.7, **cases),
        lambda credo: credo.certify(z),
        lambda credo: credo.select(**cases),
        lambda credo: credo.recommend(**cases).risk,
        lambda credo: credo.audit([z], estimates=False, **cases).columns["mean_regret"],
        lambda credo: credo.monitor(z).predict(**cases).regret_bound,
    ]
    answers = []
    for seed in range(3):
        credo = world.credo(tc.ResidualModel(), train=12, held=20, num_samples=4)
        found = {place: calls[place](credo) for place in np.random.default_rng(seed).permutation(len(calls))}
        answers.append([found[place] for place in range(len(calls))])
    for other in answers[1:]:
        torch.testing.assert_close(other, answers[0], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("setting", [{"epsilon": 0.3}, {"relative_epsilon": 0.1}, {"seed": 1}, {"score": "rivals"}])
def test_a_changed_setting_takes_effect(setting):
    world = WORLDS["listed"]
    used = world.credo(tc.ResidualModel())
    fresh = world.credo(tc.ResidualModel())
    x = world.rows(5, 7)[1]["x"]
    by_case(used, x)
    for credo in (used, fresh):
        vars(credo).update(setting)
    assert torch.equal(by_case(used, x), by_case(fresh, x))


def tie(x):
    return torch.distributions.Normal(torch.zeros(len(x), 2).double(), 1.0)


@pytest.mark.parametrize("contexts", ["distinct", "all equal"])
def test_a_certified_policy_keeps_its_certificate_one_context_at_a_time(contexts):
    """The model sees a tie, and the second option loses almost always."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 1)) * (contexts == "distinct")
    y = rng.normal([0, 1], 0.3, (300, 2))
    for seed in range(4):
        credo = tc.Credo(tc.FiniteProblem(np.eye(2)), tie, seed=seed).calibrate(y[:200], x=x[:200])
        policy, certificate = credo.certify_selection()
        picks = torch.cat([policy(row[None]) for row in x[200:]])
        assert torch.equal(picks, policy(x[200:]))
        assert (picks.argmax(1).numpy() != y[200:].argmin(1)).mean() <= certificate + 0.1


def test_a_users_model_gets_other_noise_for_another_context():
    credo = tc.Credo(tc.FiniteProblem(np.eye(2)), tie)
    assert len({credo.risk([1, 0], x=[[context]], method="mc").item() for context in range(20)}) > 5


@pytest.mark.parametrize(
    "make", [lambda credo, x: credo.certify_selection().policy, lambda credo, x: credo.recommend(x=x).policy]
)
def test_a_certified_policy_survives_a_later_fit(make):
    world = WORLDS["listed"]
    credo = world.credo(tc.ResidualModel())
    y, cases = world.rows(30, 7)
    policy = make(credo, cases["x"])
    before = policy(cases["x"])
    credo.fit(y[:, ::-1], **cases)
    assert torch.equal(policy(cases["x"]), before)


def test_a_policy_whose_model_cannot_be_copied_refuses_once_it_has_changed():
    network = torch.nn.Linear(3, 3).double()
    credo = WORLDS["listed"].credo(lambda x: torch.distributions.Normal(network(x), 1.0))
    policy, _ = credo.certify_selection()
    network.weight.data.neg_()
    with pytest.raises(ValueError, match="model has changed"):
        policy([[1.0, 2.0, 3.0]])


@pytest.mark.parametrize(
    "copied", [np.array, copy.deepcopy, torch.Tensor.tolist, torch.Tensor.float, lambda z: z[None]]
)
def test_a_copy_of_the_winner_gets_the_winners_certificate(copied, tmp_path):
    credo = tc.Credo(tc.FiniteProblem(np.eye(8))).calibrate(np.random.default_rng(0).normal(size=(200, 8)))
    winner = copied(credo.select().numpy()) if copied is np.array else copied(credo.select())
    credo.select(candidates=np.eye(8)[:2])
    credo.save(tmp_path / "saved")
    of_all_eight = credo.certify(np.eye(8)).min().item()
    for own in (credo, tc.Credo.load(tmp_path / "saved")):
        assert own.certify(winner).item() == pytest.approx(of_all_eight)
        assert own.compare({"winner": winner})["certificate"].item() == pytest.approx(of_all_eight)


def test_the_advised_policy_gets_the_advices_certificate():
    world = WORLDS["listed"]
    credo = world.credo(Shifted(0.5))
    advice = credo.recommend(**world.rows(2, 7)[1])
    assert credo.certify(advice.policy) == advice.certificate


def frames(count=60):
    y, cases = WORLDS["tolls"].rows(count, 0)
    extra = {"groups": pd.Series(["a", "b"] * (count // 2)), "decisions": pd.DataFrame(cheapest(torch.tensor(y)))}
    return {name: pd.DataFrame(values) for name, values in (cases | {"y": y}).items()} | extra


@pytest.mark.parametrize("name", ["y", "x", "known", "groups", "decisions"])
def test_rows_in_another_order_are_refused(name):
    given = frames()
    with pytest.raises(ValueError, match="another order"):
        tc.Credo(WORLDS["tolls"].problem()).calibrate(**given | {name: given[name][::-1]})


@pytest.mark.parametrize("name", ["z", "x", "known", "groups"])
def test_new_cases_in_another_order_are_refused(name):
    given = frames()
    credo = tc.Credo(WORLDS["tolls"].problem()).calibrate(**given)
    asked = {"z": given["decisions"], "x": given["x"], "known": given["known"], "groups": given["groups"]}
    with pytest.raises(ValueError, match="another order"):
        credo.risk(**asked | {name: asked[name][::-1]}, paired=True, method="calibrated")


@pytest.mark.parametrize("labels", [["u", "v", "w"], [10, 20, 30], [("a", 1), ("a", 2), ("b", 1)]])
def test_columns_follow_their_labels_of_any_kind(labels, tmp_path):
    world = WORLDS["tolls"]

    def labelled(count, seed, order):
        y, cases = world.rows(count, seed)
        return {name: pd.DataFrame(part, columns=labels).iloc[:, order] for name, part in (cases | {"y": y}).items()}

    def answer(order):
        credo = tc.Credo(world.problem(), tc.ResidualModel(), num_samples=4).fit(**labelled(20, 0, [0, 1, 2]))
        credo.calibrate(**labelled(20, 1, order)).save(tmp_path / "saved")
        credo = tc.Credo.load(tmp_path / "saved", problem=credo.problem)
        new = labelled(3, 2, order)
        z = pd.Series([1.0, 0, 0], index=pd.Index(labels, tupleize_cols=False)).iloc[order]
        return credo.regret_bound(z, x=new["x"], known=new["known"])

    assert torch.equal(answer([2, 0, 1]), answer([0, 1, 2]))


def test_a_labelled_decision_follows_the_labels_of_the_history():
    returns = pd.DataFrame(np.random.default_rng(0).normal([0.05, -0.05], 0.005, (200, 2)), columns=["good", "bad"])
    credo = tc.Credo(tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0, 1), maximize=True)).calibrate(returns)
    bad = pd.Series({"bad": 1.0, "good": 0.0})
    assert credo.certify(bad) == credo.certify([bad, bad])[0] == credo.certify(bad.to_frame().T) == 1
    assert credo.compare({"bad": bad})["certificate"].item() == credo.monitor(bad).certificate == 1
