import base64
import html
import json
import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET
from functools import cache
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import torchcredo as tc
from tests.report.audits import ADVISED, AWKWARD, SHAPES, audit, awkward, large, options, rows, written_advice

SECTIONS = ["The decisions, ranked", "Estimates from", "Plots", "What each number promises", "How to repeat this"]
WIDTHS = {"plain": [320, 1130], "awkward": [320, 800, 1130], "large": [1130], "plan": [320, 1130], "monitor": [320]}

# The report holds no script, so a second local page frames it at each width and measures it.
MEASURE = """<body><pre id="out"></pre>%s<script>
onload = () => out.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  const height = page.documentElement.scrollHeight;
  all("details").forEach(details => details.open = true);
  return {
    name: frame.name, width: +frame.width, height, title: page.title, text: page.body.innerText,
    overflow: [page.documentElement, ...all(".scroll")].map(box => box.scrollWidth - box.clientWidth),
    spilt: all("td").filter(cell => cell.scrollWidth > cell.clientWidth + 1).length,
    images: all("img").map(image => image.naturalWidth),
    requests: frame.contentWindow.performance.getEntriesByType("resource").length,
    row: frame.contentWindow.getComputedStyle(all("tbody tr")[0]).display,
  };
}));
</script>"""


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.pieces = set(), [], []
        self.feed(source)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.pieces.append(data)


def monitor():
    days = pd.date_range("2026-01-01", periods=60)
    found = tc.Credo(options()).calibrate(rows(100, 1)[0]).backtest([1, 0, 0], pd.DataFrame(rows(60, 2)[0], index=days))
    found.predict(labels=[days[-1] + days.freq])
    return found


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    @cache
    def write(name):
        path, about = tmp_path_factory.mktemp("pages") / f"{name}.html", {}
        if name == "awkward":
            about = {"inputs": {AWKWARD[1]: "ab" * 32}, "command": f"torchcredo audit {AWKWARD[0]}", "notes": AWKWARD}
        others = {"awkward": awkward, "large": large, "plan": written_advice, "monitor": monitor}
        (others[name]() if name in others else audit(name)).to_html(path, **about)
        return path

    return write


@pytest.fixture(scope="module")
def rendered(written, tmp_path_factory):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("install Chromium to test the page in a browser")
    folder = tmp_path_factory.mktemp("browser")
    frames = [
        f'<iframe name="{name}" src="{written(name).as_uri()}" width="{width}" height="600"></iframe>'
        for name, widths in WIDTHS.items()
        for width in widths
    ]
    (folder / "measure.html").write_text(MEASURE % "".join(frames))
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files", "--hide-scrollbars"]
    flags += ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, "--dump-dom", (folder / "measure.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout
    views = json.loads(html.unescape(re.search('<pre id="out">(.*?)</pre>', dom, re.DOTALL)[1]))
    assert len(views) == len(frames)
    return views


def test_in_a_browser_nothing_overflows_at_any_width(rendered):
    assert [(view["name"], view["width"]) for view in rendered if max(view["overflow"]) > 0 or view["spilt"]] == []
    assert all(view["row"] == ("grid" if view["width"] < 1100 else "table-row") for view in rendered)


def test_in_a_browser_the_plots_show_and_nothing_is_fetched_or_run(rendered):
    for view in rendered:
        assert len(view["images"]) >= {"plan": 2, "monitor": 1}.get(view["name"], 4) and min(view["images"]) > 0
        assert view["requests"] == 0 and view["title"].startswith("Decision ")


def test_in_a_browser_names_read_as_they_were_written(rendered):
    text = next(view["text"] for view in rendered if view["name"] == "awkward")
    assert all(name in text.partition("What each number")[0] for name in [*AWKWARD[:5], "北区 Zürich", AWKWARD[7]])


def test_in_a_browser_a_large_audit_is_a_few_screens_long(rendered):
    assert next(view["height"] for view in rendered if (view["name"], view["width"]) == ("large", 1130)) < 4000


def test_the_page_opens_with_the_finding_and_keeps_its_order(written):
    page, frame = Page(written("plain").read_text("utf-8")), audit("plain").to_frame()
    places = [page.text.index(part) for part in (audit("plain").finding, *SECTIONS)]
    assert places == sorted(places)
    shown = re.findall(r"(\w+) \d ([\d.]+)% ([\d.]+)% (\d+) of 200", page.text)
    for (name, certificate, calibrated, failures), row in zip(shown, frame.itertuples(), strict=True):
        assert (name, int(failures)) == (row.name, row.observed_failures)
        assert 0 <= float(certificate) - 100 * row.certificate < 0.1
        assert 0 <= float(calibrated) - 100 * row.risk_calibrated < 0.1
    assert "Seed 0 Margins vertices" in page.text and f"torchcredo {tc.__version__}" in page.text


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_audit_makes_a_page(shape, undrawn, tmp_path):
    audit(shape).to_html(tmp_path / "a.html")
    text = Page((tmp_path / "a.html").read_text("utf-8")).text
    assert audit(shape).finding in text and not re.search(r"\b(nan|None|inf)\b", text)
    assert ("Case by case" in text) == (shape not in ("plain", "no_model"))
    assert ("the long-run share of cases" in text) == (shape != "unlogged")
    assert ("Estimates from the scenario model" in text) == (shape == "plain")
    assert ("does not cover switching" in text) == (shape in ("cases", "groups", "unseen"))


@pytest.mark.parametrize("shape", ADVISED[:2])
def test_with_covariates_the_page_shows_the_advice_and_folds_the_rest_away(shape, written):
    shown, _, folded = written(shape).read_text("utf-8").partition('<details class="fold">')
    assert re.search("<h1>(.*)</h1>", shown)[1] == audit(shape).advice.finding.partition(":")[0]
    assert "regret" in shown and "always taken" not in shown and ">mc<" not in shown
    assert "If the same decision were taken in every case" in folded and ">mc<" in folded


def test_the_page_is_self_contained_and_users_text_adds_no_markup(written):
    page = Page(written("awkward").read_text("utf-8"))
    assert "script" not in page.tags and all(address.startswith(("data:", "#")) for address in page.addresses)
    assert f"torchcredo audit {AWKWARD[0]}" in page.text and f"{AWKWARD[1]} SHA-256 {'ab' * 32}" in page.text
    for address in page.addresses[-3:]:
        image = ET.fromstring(base64.b64decode(address.partition(",")[2]))
        assert not [node for node in image.iter() if node.tag.endswith("script")]


def test_warnings_are_announced_before_any_table(written):
    text = Page(written("awkward").read_text("utf-8")).text
    assert text.index("before relying on these numbers") < text.index("The rules in the past")
    assert awkward().warnings and all(warning in text for warning in awkward().warnings)


def test_a_large_audit_makes_a_small_page_that_says_what_it_leaves_out(written):
    source = written("large").read_text("utf-8")
    text = Page(source).text
    assert len(source) < 500_000 and "200 of 2,000 rows" in text and "200 of 300 rows" in text


def test_the_page_is_repeatable_and_leaves_matplotlib_alone(written, tmp_path):
    expected, figures = written("plain").read_bytes(), plt.get_fignums()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        settings = dict(matplotlib.rcParams)
        audit("plain").to_html(tmp_path / "a.html")
        assert dict(matplotlib.rcParams) == settings
    assert (tmp_path / "a.html").read_bytes() == expected and plt.get_fignums() == figures


def test_a_notebook_gets_the_finding_the_warnings_and_a_short_table():
    page = Page(awkward()._repr_html_())
    assert not {"script", "img", "style"} & page.tags
    assert awkward().finding in page.text and awkward().warnings[0] in page.text and AWKWARD[0] in page.text
    assert large()._repr_html_().count("<tr>") < 110
