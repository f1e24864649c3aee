"""The HTML report."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import pytest
import support
from results import built

import mcjax
from mcjax import DataError
from mcjax.errors import printable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, BROWSERS)), None)
NAME = " ".join(built.AWKWARD)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.links, self.text = source, set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data

    def words_in_plots(self):
        plots = (ElementTree.fromstring(base64.b64decode(x.split(",")[1])) for x in self.links)
        return [[text.text for text in plot.iterfind(".//{*}text")] for plot in plots]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def page(analysis, **options):
        path = tmp_path_factory.mktemp("report") / "report.html"
        mcjax.report(analysis, path, **options)
        assert list(path.parent.iterdir()) == [path]
        return Page(path.read_text("utf-8"))

    return page


@pytest.fixture(scope="module")
def analysis():
    return mcjax.analyze(support.FORMULA, support.reference("moderate"))


@pytest.fixture(scope="module")
def page(write, analysis):
    return write(analysis, command="mcjax analyze 'a<b.csv' 'y ~ [t ~ z]'")


@pytest.fixture(scope="module")
def awkward(write):
    labels = [built.AWKWARD[1], built.AWKWARD[-1]]
    return write(built.analysis_by(labels, "g<i>", built.with_name(NAME)))


def test_the_report_holds_the_whole_analysis(page, analysis):
    assert analysis.finding in page.text
    assert str(analysis["conditional"].beta) in page.text
    assert f"first-stage F is {analysis['naive'].first_stage_f:,.1f}" in page.text
    for key in ("conditional", "bounds", "higher_moments", "exogenous", "ura_bounds", "naive"):
        assert analysis[key].assumptions in page.text
    assert all(reason in page.text for reason in analysis.skipped.values())
    assert "mcjax analyze 'a<b.csv' 'y ~ [t ~ z]'" in page.text
    _, forest, plane, curve = page.words_in_plots()
    assert "Sharp bounds" in forest and "95% confidence region" in plane and "p = 0.05" in curve
    assert "Imbens, G. W. and Manski" in page.text


def test_the_report_and_its_first_plot_have_the_order_of_the_summary(page, analysis):
    table = analysis.summary().split("\n\n")[2].splitlines()[1:]
    labels = [line.split("  ")[0] for line in table if line[0] != " "]
    assert len(labels) == 7
    assert re.findall('<th scope="row">(.*?)</th>', html.unescape(page.source))[:7] == labels
    assert " ".join(labels) in " ".join(page.words_in_plots()[1])


def test_the_report_needs_nothing_else(page):
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert not page.tags & {"script", "link", "iframe", "object"}
    assert not re.search(r"url\(|@import|https?:", page.source)


def test_the_report_ignores_the_users_style_and_leaves_it_alone(write, page, analysis):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert write(analysis).links == page.links
        assert matplotlib.rcParams["font.size"] == 30


def test_names_stay_text(awkward):
    assert printable(NAME) in awkward.text
    assert not awkward.tags & {"b", "i"}
    assert f"g<i>={built.AWKWARD[1]}" in awkward.words_in_plots()[3]


def test_with_by_each_cell_is_shown(awkward):
    assert awkward.text.count("1,200 rows") == 3
    assert sum("sharp set" in words for words in awkward.words_in_plots()) == 2
    assert "by='g<i>'" in awkward.text


def test_a_report_with_no_interval_gives_the_reason_and_the_call(write):
    outcomes = {"naive": built.naive(), "effect": "No first stage."}
    text = write(built.analysis_of(outcomes, alpha0=(0, 0.1), seed=3)).text
    assert "There is no interval for the effect. No first stage." in text
    assert "mcjax.analyze('y ~ [t ~ z]', data, level=0.95, alpha0=(0, 0.1), seed=3)" in text


def test_another_result_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"result of mcjax\.analyze"):
        mcjax.report(built.estimate(), tmp_path / "report.html")
    assert not list(tmp_path.iterdir())


MEASURE = """
onload = () => document.body.textContent = JSON.stringify(Array.from(window).map(frame => {
  const page = frame.document, images = [...page.images];
  page.querySelectorAll("details").forEach(part => part.open = true);
  const parts = [...page.querySelectorAll("html, .scroll, pre")];
  return {
    overflow: Math.max(...parts.map(part => part.scrollWidth - part.clientWidth)),
    scales: images.map(image => image.naturalWidth && image.width / image.naturalWidth),
  };
}));
"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
def test_in_a_browser_nothing_overflows_and_the_plots_are_legible(page, awkward, tmp_path):
    frames = [
        f'<iframe width="{width}" height="800" srcdoc="{html.escape(shown.source)}"></iframe>'
        for shown in (page, awkward)
        for width in (360, 1280)
    ]
    holder = tmp_path / "frames.html"
    holder.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{''.join(frames)}", "utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --hide-scrollbars --dump-dom"
    )
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", holder.as_uri()]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.insert(1, "--no-sandbox")
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    measured = json.loads(re.search("<body>(.*)</body>", dom, re.S)[1])
    assert [frame["overflow"] for frame in measured] == [0] * 4
    # At these scales the plots' 10-point text is 11 to 18 pixels high.
    assert all(min(f["scales"]) > 0.83 and max(f["scales"]) < 1.35 for f in measured)


def test_the_notebook_shows_names_as_text():
    analysis = built.analysis_by([NAME], NAME, built.with_name(NAME))
    assert not Page(analysis._repr_html_()).tags & {"b", "i"}


@pytest.mark.parametrize("formula", [support.FORMULA, "y ~ [t]"])
def test_a_corrected_analysis_leads_its_report_and_gives_its_call(write, formula):
    data = support.validated()
    analysis = mcjax.analyze(formula, data, truth="admin", sampling="p")
    page = write(analysis)
    assert '<tbody><tr class="lead"><th scope="row">Corrected for' in page.source
    assert "Robins, J. M." in page.text
    assert any("estimate, by corrected" in x for x in page.words_in_plots()) == ("z" in formula)
    call = html.unescape(re.search("<pre>(.*)</pre>", page.source)[1])
    assert eval(call, {"mcjax": mcjax, "data": data}).summary() == analysis.summary()
