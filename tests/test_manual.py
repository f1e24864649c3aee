"""The docs' code prints what the pages show, the examples run, and the site builds."""

import re
import runpy
import subprocess
import sys

import manual
import matplotlib.pyplot as plt
import pytest
from manual import ROOT

import mcjax

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


@pytest.mark.parametrize("page", manual.pages(), ids=lambda path: str(path.relative_to(ROOT)))
def test_a_page_shows_what_its_code_prints(page, tmp_path):
    text = page.read_text("utf-8")
    assert not manual.stale(text, manual.run(text, tmp_path)), "Run: make outputs"
    assert [p.name for p in manual.pictures(page) if not (tmp_path / p.name).exists()] == []


@pytest.mark.parametrize(
    ("shown", "fresh"),
    [("beta 0.667", True), ("beta  0.666", True), ("beta 0.669", False), ("iv 0.667", False)],
)
def test_stale_output_is_noticed(shown, fresh, tmp_path):
    text = f"```python\nprint('beta', round(2 / 3, 3))\n```\n\n```text\n{shown}\n```\n"
    assert (not manual.stale(text, manual.run(text, tmp_path))) == fresh


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runpy.run_path(str(example), run_name="__main__")
    plt.close("all")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def test_the_site_builds_with_every_public_name_and_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    assert [name for name in mcjax.__all__ if f"mcjax.{name}" not in reference] == []
    assert "The column of sampling weights" in reference
    assert "{shared}" not in reference
