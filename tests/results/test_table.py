import csv
import io
import math
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from results import built

import mcjax
from mcjax import DataError
from mcjax.errors import printable

MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"])


def rendered(markdown):
    """The cells as a Markdown parser gives them, still in HTML."""
    rows = re.findall("<tr>(.*?)</tr>", MARKDOWN.render(markdown), re.S)
    return [re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row) for row in rows]


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_results_stand_side_by_side():
    columns = {"GMM": built.estimate(status="out_of_range"), "Set": built.robust((0.6, math.inf))}
    text = mcjax.table(columns)
    assert rendered(text) == [
        ["", "GMM", "Set"],
        ["beta", "1.000", ""],
        ["", "(0.250)", ""],
        ["", "[0.510, 1.490]", "[0.600, inf]"],
        ["s", "", "[0.500, 1.000]"],
        ["theta1", "", "[1.000, 2.000]"],
        ["Intervals", "95%", "95%"],
        ["Note", "out of range", ""],
        ["Outcome", "y", "y"],
        ["First-stage F", "40.0", "40.0"],
        ["Rows", "1,200", "1,200"],
    ]
    assert "Standard errors are in parentheses. Out of range: " in text


def test_unnamed_results_are_numbered_and_a_failure_keeps_its_column():
    header, *body = rendered(mcjax.table(built.estimate(), built.unsolved(), built.bounds()))
    assert header == ["", "(1) higher_moments", "(2) higher_moments", "(3) bounds"]
    assert ["Note", "", "no solution", "bounds"] in body
    assert ["Intervals", "95%", "", ""] in body


def test_an_analysis_marks_every_doubtful_line():
    notes = {row[0]: row[-1] for row in rendered(mcjax.table(built.analysis()))}
    assert notes["Robust interval, conditional"] == ""
    assert notes["Sharp bounds"] == "bounds"
    assert notes["Higher-moment GMM"] == "out of range"
    assert notes["GMM, exogenous treatment"] == "boundary"
    assert notes["Varying rates, robust set"] == "rejected"
    assert notes["LATE, Yanagi"] == "no solution"


def test_each_cell_of_by_keeps_its_own_status():
    result = built.grouped({"a": built.estimate(), "b": built.estimate(status="boundary")})
    found = [(row["term"], row["note"]) for row in records(mcjax.table(result, format="csv"))]
    assert found == [("g=a: beta", ""), ("g=b: beta", "boundary")]


def test_csv_keeps_every_digit_and_tells_unbounded_from_empty():
    sets = built.confidence_set((-math.inf, -1), (2, 3)), built.confidence_set()
    point, union, empty = records(mcjax.table(built.estimate(-1 / 3), *sets, format="csv"))
    assert float(point["estimate"]) == -1 / 3
    assert float(point["upper"]) == pytest.approx(-1 / 3 + 1.959964 * 0.25)
    assert (union["lower"], union["upper"]) == ("", "3.0")
    assert union["interval"] == "[-inf, -1.000] ∪ [2.000, 3.000]"
    assert (empty["interval"], empty["note"]) == ("empty", "rejected")


@pytest.mark.parametrize("name", ["=1+1", "+1", "-x", "@home", "  =A1"])
def test_csv_holds_no_formula(name):
    (row,) = records(mcjax.table({name: built.estimate(term=name)}, format="csv"))
    assert row["result"] == row["term"] == f"'{name}"


@given(st.sampled_from(built.AWKWARD) | st.text("ab _*`[]()<>&|\\~$!#;\n", min_size=1))
def test_names_come_through_a_markdown_parser_as_text(name):
    header, first, *_ = rendered(mcjax.table({name: built.estimate(term=name)}))
    assert "<" not in header[1] + first[0]
    assert unescape(header[1]) == unescape(first[0]) == printable(name).strip()


def test_latex_escapes_names_and_sets_numbers():
    columns = {r"50% & $x_1^{2}$ \a~#": built.confidence_set((-math.inf, -1), (2, 3))}
    lines = mcjax.table({**columns, "b": built.estimate(term="[a]--b")}, format="latex").split("\n")
    assert lines[0] == r"\begin{tabular}{lcc}"
    assert lines[2] == (
        r" & 50\% \& \$x\_1\textasciicircum{}\{2\}\$ \textbackslash{}a$\sim$\# & b \\"
    )
    assert lines[4] == r"$\beta$ & [$-$$\infty$, $-$1.000] $\cup$ [2.000, 3.000] &  \\"
    assert lines[5] == r"{[}a{]}{-}{-}b &  & 1.000 \\"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_latex_compiles_with_no_package(tmp_path, preamble):
    names = [*built.AWKWARD, "income ≥ 50k", "Δ log €, ±½ µg/m³", "Łódź þ ǖ Доход 🙂", "α’s “x”"]
    tables = [{name: built.estimate(term=name) for name in names}, built.analysis()]
    body = "\n".join(mcjax.table(results, format="latex") for results in tables)
    source = rf"\documentclass{{article}}{preamble}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout
    assert r"income $\geq$ 50k" in body


@pytest.mark.parametrize(("name", "start"), [("t.tex", "\\"), ("t.MD", "|"), ("t.csv", '"result"')])
def test_the_suffix_chooses_the_format(tmp_path, name, start):
    text = mcjax.table(built.analysis(), path=tmp_path / name)
    assert text.startswith(start)
    assert (tmp_path / name).read_text("utf-8") == text
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_bad_input_is_refused(tmp_path):
    result = built.estimate()
    for results, options, message in [
        ((), {}, "no result"),
        ((result.tidy(),), {}, "DataFrame in place of a result"),
        (({1: result, "1": result},), {}, "read the same"),
        ((result,), {"terms": ["b"]}, "term 'b'. Choose from 'beta'"),
        ((result,), {"terms": []}, "empty"),
        ((result,), {"format": "html"}, "'latex', 'markdown', 'csv'"),
        ((result,), {"path": tmp_path / "t.xlsx"}, r"must end in \.tex, \.md or \.csv"),
        ((result,), {"path": tmp_path / "absent" / "t.md"}, "Cannot write"),
    ]:
        with pytest.raises(DataError, match=message):
            mcjax.table(*results, **options)
    assert not list(tmp_path.iterdir())


def test_the_foot_says_how_specifications_differ():
    full = replace(
        built.SAMPLE,
        control_terms=("x", "C(year)[T.2001]", "C(year)[T.2002]"),
        absorbed=("firm",),
        absorbed_levels=(300,),
        weights="w",
        cluster="state",
        n_clusters=50,
        second_cluster="year",
        n_second_clusters=3,
        first_stage_f=1234.56,
    )
    survey = replace(built.SAMPLE, instrument="", strata="region", n_strata=4, first_stage_f=None)
    columns = [built.estimate(sample=sample) for sample in (built.SAMPLE, full, survey)]
    assert rendered(mcjax.table(columns))[-8:] == [
        ["Instrument", "z", "z", "none"],
        ["Controls", "none", "x", "none"],
        ["Fixed effects", "none", "firm, year", "none"],
        ["Weights", "none", "w", "none"],
        ["Clusters", "none", "state (50), year (3)", "none"],
        ["Strata", "none", "none", "region (4)"],
        ["First-stage F", "40.0", "1,234.6", ""],
        ["Rows", "1,200", "1,200", "1,200"],
    ]


def test_the_effect_comes_first_and_an_f_stands_once():
    labels = [row[0] for row in rendered(mcjax.table(built.naive(), built.effect((0, 1))))]
    assert labels[1] == "beta" and not {"first_stage_f", "effective_f"} & set(labels)
    several = replace(built.naive(), effective_f=7.0)
    assert ["effective_f", "7.000"] in rendered(mcjax.table(several))


def test_terms_choose_order_and_label_the_lines():
    columns = {"a": built.naive(), "b": built.effect((0, 1))}
    terms = {"iv": "IV estimate", "beta": "iv"}
    assert rendered(mcjax.table(columns, terms=terms))[1:6] == [
        ["IV estimate", "1.500", "1.500"],
        ["", "(0.200)", ""],
        ["", "[1.108, 1.892]", ""],
        ["iv", "", "[0.000, 1.000]"],
        ["Intervals", "95%", "95%"],
    ]
    assert "\niv & " in mcjax.table(columns, terms=terms, format="latex")
    assert "\nIV & " in mcjax.table(columns, terms=["iv"], format="latex")
    found = records(mcjax.table(columns, terms=terms, format="csv"))
    assert [row["term"] for row in found] == ["IV estimate", "IV estimate", "iv"]
    one = mcjax.table(built.analysis(), terms="Effect, nondifferential")
    assert rendered(one) == [["", "95% interval"], ["Effect, nondifferential", "[0.500, 1.800]"]]
    assert "Notes: y ~ " in one and "Bounds" not in one


def test_effect_only_sets_every_methods_effect_in_one_row():
    columns = [built.naive(), built.analysis_by("ab"), built.estimate(status="boundary")]
    text = mcjax.table([*columns, built.bounds()], effect_only=True)
    assert rendered(text)[1:9] == [
        ["Effect", "1.500", "", "1.000", ""],
        ["", "(0.200)", "", "(0.250)", ""],
        ["", "[1.108, 1.892]", "[0.600, 1.700]", "[0.510, 1.490]", ""],
        ["Bounds", "", "[0.900, 1.500]", "", "[0.850, 1.500]"],
        ["Method", "IV", "Bounds", "Higher-moment GMM", "Sharp and weak bounds"],
        ["Misreporting", "ignored", "nondifferential", "", ""],
        ["Pooled over", "", "g", "", ""],
        ["Intervals", "95%", "95%", "95%", ""],
    ]
    assert "Boundary: " in text and "Bounds: not a confidence interval" in text
    for result, cause in [
        (built.estimate(term="mean"), "no single effect"),
        (built.analysis(effect="No first stage."), "No first stage"),
    ]:
        with pytest.raises(DataError, match=cause):
            mcjax.table(result, effect_only=True)
