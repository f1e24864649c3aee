import re
import shutil
import subprocess
import unicodedata
from dataclasses import replace
from pathlib import Path

import pytest
from results import built

import mcjax
from mcjax.results import bibliography
from mcjax.results.bibliography import works

ROOT = Path(__file__).parents[2]
FILE = Path(bibliography.__file__).with_name("references.bib")


def keys(result):
    return set(re.findall(r"^@\w+\{(\w+),", result.citations("bibtex"), re.MULTILINE))


def test_a_result_cites_what_it_used_and_nothing_else():
    effect = built.effect((0, 1))
    assert {"mcjax", "imbens2004", "ditraglia2018"} <= keys(effect)
    assert keys(replace(effect, assume="constant_rates")) - keys(effect) == {"frazis2003"}
    two_way = replace(effect, sample=replace(built.SAMPLE, second_cluster="year"))
    assert keys(two_way) - keys(effect) == {"cameron2011"}
    assert "yanagi2018" in keys(built.analysis()) and "lewbel2007" not in keys(built.analysis())
    assert keys(built.grouped({"a": effect})) == keys(effect)
    text = effect.citations()
    assert f"Version {mcjax.__version__}." in text
    assert "DiTraglia, F. J. and García-Jimeno, C. (2018). Identifying the Effect" in text
    with pytest.raises(mcjax.DataError, match="bibtex"):
        effect.citations("ris")


def test_every_entry_and_field_is_read():
    lines = FILE.read_text("utf-8").splitlines()
    assert sum(line.startswith("@") for line in lines) == len({work.key for work in works()})
    read = sum(len(work.fields) + bool(work.topics) for work in works())
    assert sum(line.startswith(" ") for line in lines) == read
    assert not re.search(r"[{}\\]", "".join(work.text() for work in works()))


def test_every_work_that_the_code_or_the_manual_names_has_an_entry():
    known = [(work.text().partition(" (")[0], work.fields.get("year")) for work in works()]
    missing = set()
    for path in (*ROOT.glob("mcjax/**/*.py"), *ROOT.glob("docs/**/*.md"), ROOT / "README.md"):
        text = unicodedata.normalize("NFC", " ".join(path.read_text("utf-8").split()))
        named = r"([A-Z][a-zí][\wí-]*)(?: and others)?(?:'s)? \(((?:19|20)\d\d)[ab]?[),]"
        missing |= {
            f"{name} ({year})"
            for name, year in re.findall(named, text)
            if not any(f"{name}," in authors and year == when for authors, when in known)
        }
    assert not missing, f"Add these to {FILE.name}."


@pytest.mark.skipif(not shutil.which("bibtex"), reason="needs BibTeX")
def test_bibtex_reads_the_entries_without_a_warning(tmp_path):
    topics = {topic for work in works() for topic in work.topics}
    (tmp_path / "cited.bib").write_text(bibliography.citations(topics, "bibtex"), "ascii")
    (tmp_path / "paper.aux").write_text("\\citation{*}\n\\bibstyle{plain}\n\\bibdata{cited}\n")
    done = subprocess.run(["bibtex", "paper"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stdout, done.stdout
    listed = (tmp_path / "paper.bbl").read_text()
    assert listed.count("\\bibitem") == 1 + sum(bool(work.topics) for work in works())
