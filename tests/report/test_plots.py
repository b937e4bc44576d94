import io
import xml.etree.ElementTree as ET

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import EllipseCollection
from matplotlib.contour import ContourSet
from scipy import stats

import torchcredo as tc
from tests.report.audits import AWKWARD, audit, awkward, rows


def widths(bars):
    return [bar.get_width() for bar in bars]


def texts(ax):
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    return [node.text for node in ET.fromstring(image.getvalue()).iter("{http://www.w3.org/2000/svg}text")]


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


@pytest.mark.parametrize(("shape", "context"), [("plain", None), ("cases", 7)])
def test_bars_are_the_audits_rows(ax, shape, context):
    frame = audit(shape).to_frame().query(f"context == {context or 0}")
    assert audit(shape).plot(ax, context=context) is ax
    assert [widths(bars) for bars in ax.containers] == [frame.certificate.tolist()] * (context is None) + [
        frame.risk_calibrated.tolist()
    ]
    assert [list(line.get_xdata()) for line in ax.lines] == [frame[f"risk_{m}"].tolist() for m in ("p", "e", "mc")]
    assert [text.get_text() for text in ax.texts] == frame.name.tolist()


def test_bars_average_over_the_contexts_of_the_named_group(ax):
    tc.plots.risk_by_decision(audit("groups"), ax)
    frame = audit("groups").to_frame()
    means = frame[frame.group == ax.get_title("left").split()[1]].groupby("name").risk_calibrated.mean()
    assert widths(ax.containers[1]) == pytest.approx(means[[text.get_text() for text in ax.texts]].tolist())


def test_a_policy_shows_its_riskiest_cases(ax):
    audit("policy").plot(ax, top=4)
    (bars,) = ax.containers
    assert widths(bars) == audit("policy").to_frame().risk_calibrated.nlargest(4).tolist()


def test_the_curves_are_the_failure_rate_and_its_limit(ax):
    y = rows(200, 1)[0]
    regrets = y[:, 0] - y.min(1)
    assert tc.plots.risk_against_epsilon(audit("plain"), ax, top=1) is ax
    (epsilons, limits), (_, rates) = (line.get_data() for line in ax.lines[:2])
    failures = (regrets > epsilons[:, None] + 1e-12).sum(1)
    np.testing.assert_allclose(rates, failures / 200)
    np.testing.assert_allclose(limits, stats.beta.isf(0.05 / 3, failures + 1, 200 - failures))
    assert epsilons[limits <= 0.1][0] == audit("plain").to_frame().certifiable_epsilon[0]


def test_unbounded_rows_stay_failures_at_every_epsilon(ax):
    y = [[1.0]] * 90 + [[-1.0]] * 10
    credo = tc.Credo(tc.LinearProgram(bounds=[(0, None)])).calibrate(np.random.default_rng(0).permutation(y))
    tc.plots.risk_against_epsilon(credo.audit([[0.0]]), ax)
    assert set(ax.lines[1].get_ydata()) == {0.1}


def test_reliability_bins_held_out_rows_and_can_be_overlaid(ax):
    risks, failed = [0.0, 0.1, 0.2, 0.9, 1.0], [False, True, False, True, True]
    tc.plots.reliability(risks, failed, ax, bins=2, label="first")
    assert tc.plots.reliability(risks, failed, ax, label="_second") is ax
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(points.get_xydata(), [[0.1, 1 / 3], [0.95, 1]])
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], stats.binomtest(1, 3).proportion_ci())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "_second"]


def test_reliability_of_an_audit_holds_each_estimate_against_the_failures(ax):
    frame = audit("plain").to_frame()
    tc.plots.reliability(audit("plain"), ax)
    for method, (points, *_) in zip(("p", "e", "mc"), ax.containers, strict=True):
        np.testing.assert_allclose(points.get_xydata(), np.c_[frame[f"risk_{method}"], frame.observed_failures / 200])


def test_reliability_with_covariates_shows_a_right_model_near_the_diagonal(ax):
    tc.plots.reliability(audit("cases"), ax=ax, bins=2)
    stated, observed = ax.containers[0][0].get_data()
    assert len(stated) == 2 and np.abs(stated - observed).max() < 0.15


@pytest.mark.parametrize("kind", ["listed", "oracle"])
@pytest.mark.parametrize("epsilon", [0.0, 0.5])
def test_regions_and_balls_match_the_geometry_of_two_options(ax, kind, epsilon):
    oracle = tc.OracleProblem(lambda cost: np.eye(2)[cost.argmin()], 2)
    draws = np.random.default_rng(0).normal(size=(20, 2))
    problem = tc.FiniteProblem(np.eye(2)) if kind == "listed" else oracle
    assert tc.plots.regions(problem, [1, 0], draws, epsilon, ax) is ax
    distance = (draws[:, 1] - draws[:, 0] + epsilon) / np.sqrt(2)
    (balls,), (fill, edge) = drawn(ax, EllipseCollection), drawn(ax, ContourSet)
    np.testing.assert_allclose(balls.get_offsets(), draws[distance >= 0])
    np.testing.assert_allclose(balls.get_widths() / 2, distance[distance >= 0], atol=1e-6)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), draws[distance < 0])
    boundary = edge.get_paths()[0].vertices
    assert np.abs(boundary[:, 0] - boundary[:, 1] - epsilon).max() < 0.02
    assert fill.get_paths()[0].contains_points(draws).tolist() == (distance >= 0).tolist()


def test_regions_cope_with_one_draw_an_infinite_margin_and_a_chosen_view(ax):
    tc.plots.regions(tc.FiniteProblem([[1, 0]]), [[1, 0]], [[0, 0]], ax=ax, limits=[[-1, 2], [-3, 4]], grid=5)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 2), (-3, 4))
    assert not len(drawn(ax, EllipseCollection)[0].get_offsets()) and "(1, 0)" in texts(ax)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("plot", ["risk_by_decision", "risk_against_epsilon", "reliability"])
def test_names_stay_text(ax, plot):
    getattr(tc.plots, plot)(awkward(), ax=ax)
    assert f"Group {AWKWARD[2]}" in texts(ax)
    assert any(text.endswith(AWKWARD[0]) or "<script>" in text for text in texts(ax))


def test_names_stay_text_in_regions(ax):
    tc.plots.regions(tc.FiniteProblem(np.eye(2), names=AWKWARD[2:4]), np.eye(2), [[0, 1], [1, 0]], ax=ax)
    assert [texts(ax).count(name) for name in AWKWARD[2:4]] == [2, 2]


def test_without_axes_a_plot_makes_one_figure_and_changes_no_setting():
    settings, figures = dict(matplotlib.rcParams), len(plt.get_fignums())
    ax = audit("no_model").plot()
    assert len(plt.get_fignums()) == figures + 1 and dict(matplotlib.rcParams) == settings
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.plots.regions(tc.FiniteProblem(np.eye(3)), np.eye(3), np.eye(3)), "2 uncertain values"),
        (lambda: tc.plots.regions(tc.FiniteProblem(np.eye(2)), np.eye(2), np.ones((4, 3, 2))), "draws"),
        (lambda: tc.plots.regions(tc.FiniteProblem(np.eye(2)), [1, 0], [[0, 1]], limits=[[1, 0], [0, 1]]), "limits"),
        (lambda: tc.plots.risk_by_decision(audit("plain").to_frame()), "credo.audit"),
        (lambda: audit("cases").plot(context=30), "30 contexts"),
        (lambda: audit("plain").plot("axes"), "ax must be"),
        (lambda: tc.plots.risk_against_epsilon(audit("unlogged")), "logged"),
        (lambda: tc.plots.reliability(audit("no_model")), "no scenario model"),
        (lambda: tc.plots.reliability([0.5]), "failed is missing"),
        (lambda: tc.plots.reliability([0.5], [1, 0]), "one shape"),
        (lambda: tc.plots.reliability([0.5], [0.3]), "true or false"),
    ],
)
def test_bad_input_is_explained_before_a_figure_is_made(call, message):
    figures = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        call()
    assert plt.get_fignums() == figures
