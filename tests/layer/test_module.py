"""The layer as a torch module, and its answers to bad input."""

import copy
import io
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.layer.cases import PAIRS, case, noise, pick_two

SCORES = torch.tensor([0.02, 0.07, 0.13, 0.21, 0.38], dtype=torch.float64)
QUICK = ["linear", "finite", "affine", "thresholds", "oracle", "quadratic"]


def make(name="finite", **options):
    return tc.RiskLayer(case(name).problem, SCORES, epsilon=case(name).epsilon, **options)


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("training", [False, True])
def test_float32_gives_what_float64_gives(name, training, device):
    z, samples = (part.to(device) for part in case(name).draw(4, 2))
    method = "p" if case(name).exact else "mc"
    expected = make(name, method=method).to(device).train(training)(z, samples)
    layer = make(name, method=method).to(device, torch.float32).train(training)
    found = layer(z.float(), samples.float())
    assert (layer.scores.dtype, found.dtype, expected.dtype) == (torch.float32, torch.float32, torch.float64)
    assert found.device == layer.scores.device == device
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=1e-5 if case(name).exact else 1e-3)


@pytest.mark.parametrize("name", ["linear", "thresholds", "oracle"])
def test_no_tensor_is_made_on_the_default_device(name):
    layer, (z, samples) = make(name), case(name).draw(4, 2)
    expected = [layer.train(training)(z, samples) for training in (False, True)]
    with torch.device("meta"):
        found = [layer.train(training)(z.requires_grad_(), samples.requires_grad_()) for training in (False, True)]
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_used_layer_can_be_copied(name, duplicate):
    layer, (z, samples) = make(name, method="mc", temperature=1e-9), case(name).draw(4, 2)
    layer(z, samples.requires_grad_()).sum().backward()
    twin = duplicate(layer)
    assert twin.problem is not layer.problem and twin.scores is not layer.scores and repr(twin) == repr(layer)
    for training in (True, False):
        torch.testing.assert_close(twin.train(training)(z, samples), layer.train(training)(z, samples))


@pytest.mark.parametrize("held", [None, [1.0], torch.ones(9)])
def test_the_state_is_the_scores_however_many_were_held(held):
    file = io.BytesIO()
    torch.save(torch.nn.ModuleList([make()]).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert list(state) == ["0.scores"] and not list(make().parameters())
    layer = tc.RiskLayer(case("finite").problem, held)
    torch.nn.ModuleList([layer]).load_state_dict(state)
    assert layer.scores.dtype == (torch.float32 if torch.is_tensor(held) else torch.float64)
    torch.testing.assert_close(layer(*case("finite").draw()), make()(*case("finite").draw()))


def test_scores_can_be_refreshed_between_forward_and_backward():
    layer, (z, samples) = make().float(), case("finite").draw()
    risk, fresh = layer(z, samples.requires_grad_()).sum(), (10 * SCORES[:3]).requires_grad_()
    layer.set_scores(fresh)
    risk.backward()
    assert layer(z, samples).sum() > risk
    assert layer.scores.dtype == torch.float32 and not layer.scores.requires_grad
    with pytest.raises(ValueError, match="NaN"):
        layer.set_scores([1, np.nan])
    assert len(layer.scores) == 3


@pytest.mark.parametrize("name", ["linear", "affine", "thresholds", "oracle", "auxiliary"])
def test_training_works_after_a_first_use_in_inference_mode(name):
    layer, (z, samples) = copy.deepcopy(make(name)), case(name).draw(3, 2)
    with torch.inference_mode():
        layer.set_scores(SCORES)
        layer(z, samples)
    layer.load_state_dict(make().state_dict())
    layer(z.requires_grad_(), samples.requires_grad_()).sum().backward()
    assert z.grad.any() and samples.grad.any()


@pytest.fixture
def compiler():
    yield torch.compile
    torch.compiler.reset()


@pytest.mark.parametrize(("name", "method"), [("unbounded", "p"), ("maximised", "e")])
def test_the_closed_form_compiles_to_one_graph(name, method, compiler):
    """Without generating code, which takes half a minute; the decision-focused benchmark does that."""
    layer = copy.deepcopy(make(name, method=method))
    inputs = [part.requires_grad_() for part in (*case(name).draw(), noise(6, 3).softmax(0))]
    found, expected = compiler(layer, fullgraph=True, backend="aot_eager")(*inputs), layer(*inputs)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(risk.sum(), inputs) for risk in (found, expected)))


def test_a_compiled_layer_runs_the_rest_uncompiled(compiler):
    layer, (z, samples) = make("oracle", method="mc", temperature=1e-9), case("oracle").draw()
    compiled = compiler(layer, backend="eager")
    torch.testing.assert_close(compiled(z, samples), layer(z, samples))
    assert compiled.eval()(z, samples).equal(layer(z, samples))
    with pytest.raises(ValueError, match="NaN"):
        compiled(z, samples * torch.nan)


def test_autocast_changes_nothing():
    layer, (z, samples) = make(), (part.float() for part in case("finite").draw())
    with torch.autocast("cpu"):
        found = [layer.train(training)(z, samples) for training in (True, False)]
    torch.testing.assert_close(found, [layer.train(training)(z, samples) for training in (True, False)])


def test_half_precision_trains_but_its_risk_is_warned_of():
    layer, (z, samples) = make(), case("finite").draw()
    half = samples.bfloat16().requires_grad_()
    layer(z, half).sum().backward()
    assert half.grad.any() and half.grad.isfinite().all()
    for some_layer, some_samples in ((make(), half), (make().half(), samples)):
        with pytest.warns(tc.CredoWarning, match="too low"):
            some_layer.eval()(z, some_samples)


def test_tables_and_arrays_serve_as_input():
    layer, (z, samples) = tc.RiskLayer(pick_two(names="abcd"), pd.Series(SCORES)), case("finite").draw()
    table = pd.DataFrame(z.numpy(), columns=list("abcd"))[list("dcab")]
    torch.testing.assert_close(layer(table, samples.numpy()), make()(z, samples))


def test_an_infeasible_decision_has_a_loss_but_no_risk():
    layer, samples = tc.RiskLayer(pick_two(), method="mc"), noise(5, 2, 4)
    z = [PAIRS[0], [1, 1, 1, 0]]
    assert layer(z, samples).isfinite().all()
    with pytest.raises(ValueError, match="Decision 1 is infeasible"):
        layer.eval()(z, samples)


def test_auxiliary_variables_need_a_decision_that_they_can_complete_in_training_too():
    z, t, y = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + cp.sum(t)), [cp.abs(z) <= t, t <= 1]), z, y)
    with pytest.raises(ValueError, match="infeasible"):
        tc.RiskLayer(problem, method="mc")(torch.full((1, 2), 2.0), torch.ones(1, 1, 2))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": noise(3, 4)}, r"forecast\[None\]"),
        ({"samples": noise(3, 6, 4)}, "draws first"),
        ({"samples": noise(6, 3, 5)}, "samples must have shape"),
        ({"samples": noise(0, 3, 4)}, "empty"),
        ({"samples": noise(6, 3, 4).log()}, "samples has NaN"),
        ({"z": PAIRS[0]}, r"\[B, 4\]"),
        ({"z": np.full((3, 4), np.inf)}, "z has an infinite value"),
        ({"weights": torch.ones(3, 6) / 6}, r"shape \[6, 3\]"),
        ({"weights": torch.ones(6, 3)}, "sum to 1"),
        ({"weights": torch.tensor([2.0, -1, 0, 0, 0, 0])[:, None].expand(6, 3)}, "not be negative"),
    ],
)
def test_bad_input_is_refused(changes, message, training):
    z, samples = case("finite").draw()
    with pytest.raises(ValueError, match=message):
        make().train(training)(**{"z": z, "samples": samples} | changes)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "calibrated"),
        ("epsilon", -1),
        ("relative_epsilon", 5),
        ("solve_share", 0),
        ("search_rounds", -1),
        *(("temperature", value) for value in (0, -1, np.nan, np.inf, "warm", torch.ones(1, requires_grad=True))),
        *(("scores", torch.tensor(value)) for value in ([], [-1.0], [[1.0]])),
    ],
)
def test_bad_settings_are_refused_at_first_and_later(name, value):
    with pytest.raises(ValueError, match=name):
        tc.RiskLayer(case("finite").problem, **{name: value})
    with pytest.raises(ValueError, match=name):
        setattr(make(), name, value)


def test_missing_scores_and_a_foreign_problem_are_explained():
    with pytest.raises(ValueError, match="set_scores"):
        tc.RiskLayer(case("finite").problem)(*case("finite").draw())
    with pytest.raises(ValueError, match="OracleProblem"):
        tc.RiskLayer(len)
