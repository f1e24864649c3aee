"""The command as a user runs it."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, draw, validated

import mcjax
from mcjax.cli import main

STORED = Path(__file__).parent / "formats" / "analysis-v1.json"


@pytest.fixture(scope="module")
def command():
    def run(*words, **environment):
        return subprocess.run(
            [sys.executable, "-m", "mcjax", *map(str, words)],
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
        )

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture(scope="module")
def card(command):
    done = command("demo", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    return strict(done.stdout)


def test_demo_gives_cards_known_figures(card):
    results = card["results"]
    assert results["naive"]["params"]["iv"] == pytest.approx(1.317, abs=1e-3)
    assert results["higher_moments"]["params"]["beta"] == pytest.approx(0.937, abs=1e-3)
    assert results["bonferroni"]["s"]["lower"] == pytest.approx(0.215, abs=0.02)
    assert results["late"]["status"] == "no_solution" and not results["late_ci"]["beta"]["is_empty"]
    intervals = {line["term"]: line["interval"] for line in card["lines"]}
    assert intervals["Robust interval, conditional"] == results["conditional"]["beta"]
    assert f"{results[card['lead']]['beta']['lower']:.3f}" in card["finding"]
    assert "instrument values" in card["skipped"]["varying_rates"]


def fields(value, path=()):
    """Every path in a JSON value with its type; a list is read through its first entry."""
    if isinstance(value, dict):
        return {field for key, item in value.items() for field in fields(item, (*path, key))}
    if isinstance(value, list) and value:
        return {(path, list), *fields(value[0], (*path, 0))}
    return {(path, type(value))}


def test_json_keeps_every_field_of_version_1(card):
    stored = strict(STORED.read_text())
    assert card["format_version"] == stored["format_version"] == 1
    assert fields(stored) <= fields(card)


def test_analyze_a_stata_file_with_every_output(card, command, tmp_path):
    data = mcjax.datasets.load("card")[["lwage", "college", "nearc4"]]
    data["college"] = pd.Categorical.from_codes(data.college, ["school", "degree"])
    data.to_stata(tmp_path / "card.dta", write_index=False)
    outputs = ["--report", tmp_path / "out.html", "--table", tmp_path / "out.md"]
    done = command(
        "analyze",
        tmp_path / "card.dta",
        "lwage ~ [college ~ nearc4]",
        *outputs,
        PYTHONIOENCODING="ascii",
    )
    assert (done.returncode, done.stderr) == (0, "")
    lower = f"{card['results']['conditional']['beta']['lower']:.3f}"
    for text in (done.stdout, *((tmp_path / f"out.{end}").read_text() for end in ("html", "md"))):
        assert lower in text
    assert "mcjax analyze" in (tmp_path / "out.html").read_text()


def test_warnings_go_to_standard_error_once(tmp_path, capsys):
    draw(0, take_up=(0.48, 0.52)).to_csv(path := tmp_path / "weak.csv", index=False)
    assert main(["analyze", str(path), FORMULA, "--json", "--alpha0", "0", "0.2"]) == 0
    out, err = capsys.readouterr()
    assert err.count("is weak") == 1
    notes = " ".join(strict(out)["notes"])
    assert "is weak" in notes and "0 ≤ α0 ≤ 0.2" in notes


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "COMMAND"),
        (["analyze", "absent.csv", FORMULA], "absent.csv"),
        (["analyze", "data.csv", "y ~ [tt ~ z]"], "'t'"),
        (["analyze", "data.csv", "z ~ [y ~ t]"], "'y'"),
        (["analyze", "data.csv", FORMULA, "--level", "95"], "0.95"),
        (["analyze", "data.csv", FORMULA, "--grid", "many"], "--grid"),
        (["analyze", "data.csv", FORMULA, "--table", "data.csv"], "overwrite"),
        (["analyze", "data.csv", FORMULA, "--table", "out.docx"], ".tex"),
        (["demo", "--report", "absent/out.html"], "folder that exists"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    draw(0).to_csv("data.csv", index=False)
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and cause in err
    assert os.listdir() == ["data.csv"] and len(pd.read_csv("data.csv")) == 1000


def test_help_imports_no_jax(command):
    done = command("--help", PYTHONPROFILEIMPORTTIME="1")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "analyze" in done.stdout and "mcjax.cli" in imported
    assert "Formulas and study files run code" in done.stdout
    assert not imported & {"jax", "pandas", "numpy"}


def test_help_has_a_flag_for_each_option_and_says_what_runs_code(capsys):
    texts = {}
    for name in ("analyze", "simulate"):
        with pytest.raises(SystemExit):
            main([name, "--help"])
        texts[name] = " ".join(capsys.readouterr().out.split())
    for option in list(inspect.signature(mcjax.analyze).parameters)[2:]:
        assert f" --{option.replace('_', '-')} " in texts["analyze"]
    assert "Formulas run code" in texts["analyze"] and "file runs code" in texts["simulate"]


@pytest.mark.parametrize(
    ("formula", "flags", "options"),
    [
        ("y ~ [t]", "--truth admin --sampling p", {"truth": "admin", "sampling": "p"}),
        ("y ~ z + [t]", "--second-report t2", {"second_report": "t2"}),
        ("y ~ [t]", "--counts 900 100 200 800", {"counts": [[900, 100], [200, 800]]}),
        ("y ~ 1 | a | t ~ z + v", "--cluster a --cluster b", {"cluster": ["a", "b"]}),
        (FORMULA, "--strata b --assume weak", {"strata": "b", "assume": "weak"}),
    ],
)
@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
def test_flags_give_what_keywords_do(formula, flags, options, tmp_path, capsys):
    a, b, v = np.random.default_rng(2).integers(60, size=(3, 1000))
    data = validated().assign(a=a, b=b, v=v)
    data.to_parquet(tmp_path / "data.parquet")
    assert main(["analyze", str(tmp_path / "data.parquet"), formula, *flags.split()]) == 0
    printed, expected = capsys.readouterr().out, mcjax.analyze(formula, data, **options).summary()
    assert printed.split("\n\n")[:3] == expected.split("\n\n")[:3] and "use --all" in printed
