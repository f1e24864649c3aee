"""A folder holds one study, loses nothing that is sound, and stays readable."""

import errno
import json
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from support import compilations

from mcjax import DataError, McjaxWarning
from mcjax.cli import main
from mcjax.simulation import Outcome, Study, StudyResult, load_study, run, store
from mcjax.simulation.kernel import Kernel
from mcjax.simulation.source import folder_digest

VERSION_1 = Path(__file__).parent / "version1"
GOOD = (VERSION_1 / "study.toml").read_text()

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")


def snapshot(folder):
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in folder.rglob("*")}


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(VERSION_1 / "folder", tmp_path / "folder"))


def test_version_1_opens_without_computing(stored):
    expected = pd.read_csv(stored / "results.csv")
    (stored / "results.csv").unlink()
    with compilations() as compiled:
        run(load_study(VERSION_1 / "study.toml"), stored, progress=False)
    assert compiled == []
    pd.testing.assert_frame_equal(pd.read_csv(stored / "results.csv")[expected.columns], expected)


def test_damaged_chunks_are_recomputed_as_they_were(stored):
    """This also pins the random stream: the fixture's numbers must come back."""
    expected = pd.read_csv(stored / "results.csv")
    cut, flipped, emptied, sound = sorted((stored / "chunks").iterdir())
    cut.write_bytes(cut.read_bytes()[:300])
    content = bytearray(flipped.read_bytes())
    content[content.index(np.load(flipped)["values"].tobytes()) + 9] ^= 1
    flipped.write_bytes(content)
    emptied.write_bytes(b"")
    before = sound.stat().st_mtime_ns
    with pytest.warns(McjaxWarning, match="damaged") as warned:
        run(load_study(VERSION_1 / "study.toml"), stored, progress=False)
    assert len(warned) == 3 and sound.stat().st_mtime_ns == before
    found = pd.read_csv(stored / "results.csv")[expected.columns]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new"),
    [("seed = 7", "seed = 8"), ("reps = 6", "reps = 7"), ("2.0]", "2.5]"), ('"ols"', '"iv"')],
)
def test_another_studys_folder_is_left_untouched(stored, tmp_path, capsys, old, new):
    (tmp_path / "other.toml").write_text(GOOD.replace(old, new))
    before = snapshot(stored)
    assert main(["simulate", str(tmp_path / "other.toml"), "--out", str(stored)]) == 2
    assert "different study" in capsys.readouterr().err and snapshot(stored) == before


def test_foreign_and_newer_folders_are_refused(stored):
    study, manifest = load_study(VERSION_1 / "study.toml"), stored / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 3}))
    with pytest.raises(DataError, match="format version 3"):
        run(study, stored)
    manifest.write_text("{")
    with pytest.raises(DataError, match="damaged"):
        run(study, stored)
    manifest.unlink()
    with pytest.raises(DataError, match="holds a results"):
        run(study, stored)
    with pytest.raises(DataError, match="not a folder"):
        run(study, stored / "results.csv" / "below")


def test_a_changed_function_is_a_different_study(tmp_path):
    def study(weights):
        def design(key, n):
            return jax.random.normal(key, (n,)) @ np.array(weights), {"mu": 0.0}

        return Study(design, {"x": lambda x: {"mu": Outcome(x)}}, grid={"n": 2}, reps=2)

    first = run(study([1.0, 2.0]), tmp_path, progress=False).summary()
    assert run(study([1.0, 2.0]), tmp_path, progress=False).summary().equals(first)
    with pytest.raises(DataError, match="computes something else"):
        run(study([1.0, 3.0]), tmp_path)


def resume(folder):
    return run(load_study(VERSION_1 / "study.toml"), folder, progress=False)


def chunk_files(folder):
    return sorted(folder.glob("chunks/*.npz"))


def test_version_1_is_migrated_when_it_resumes(stored):
    expected = pd.read_csv(stored / "results.csv")
    chunk_files(stored)[-1].unlink()
    resume(stored)
    assert json.loads((stored / "study.json").read_text())["format_version"] == 2
    with compilations() as compiled:
        resume(stored)
    assert compiled == []
    pd.testing.assert_frame_equal(pd.read_csv(stored / "results.csv"), expected, rtol=1e-9)


def test_version_2_opens_and_its_numbers_come_back(tmp_path):
    """Its design resamples a file, with a control, weights and clusters."""
    folder = Path(shutil.copytree(VERSION_1.with_name("version2"), tmp_path / "copy"))
    expected = pd.read_csv(folder / "folder" / "results.csv")
    chunk_files(folder / "folder")[-1].unlink()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*other code.*computed again agree")
        run(load_study(folder / "study.toml"), folder / "folder", progress=False)
    found = pd.read_csv(folder / "folder" / "results.csv")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12)

    data = pd.read_csv(folder / "people.csv", sep=";")
    data.loc[5, "y"] += 1e-6
    data.to_csv(folder / "people.csv", sep=";", index=False)
    with pytest.raises(DataError, match="content of the data has changed"):
        run(load_study(folder / "study.toml"), folder / "folder", progress=False)


def coins(seed=0, scale=1.0):
    def design(key, n):
        return scale * jax.random.uniform(key), {"mu": 0.5}

    return Study(design, {"x": lambda x: {"mu": Outcome(x)}}, grid={"n": 2}, reps=4, seed=seed)


@pytest.mark.parametrize(("owner", "step"), [(store.Store, "write"), (StudyResult, "save")])
def test_a_folder_in_use_is_refused(tmp_path, monkeypatch, capsys, owner, step):
    """Before the first chunk nothing else marks the folder, and `save` is the last step."""
    out, original, codes = tmp_path / "new" / "out", getattr(owner, step), []
    study = load_study(VERSION_1 / "study.toml") if step == "save" else coins()

    def intrude(*arguments):
        monkeypatch.setattr(owner, step, original)
        codes.append(main(["simulate", str(VERSION_1 / "study.toml"), "--out", str(out)]))
        return original(*arguments)

    monkeypatch.setattr(owner, step, intrude)
    if step == "save":
        shutil.copytree(VERSION_1 / "folder", out)
    first = run(study, out, progress=False).replications()
    assert codes == [2] and "Another run is using" in capsys.readouterr().err
    assert run(study, out, progress=False).replications().equals(first)


@pytest.mark.parametrize("name", ["study.json", "00000003-a9317ebc.npz"])
@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO, None])
def test_what_cannot_be_read_is_kept(stored, monkeypatch, name, code):
    before, read = snapshot(stored), Path.read_bytes

    def failing(path):
        if path.name == name:
            raise OSError(code, "the true cause") if code else MemoryError
        return read(path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", failing)
        with pytest.raises(DataError if code else MemoryError, match=code and "the true cause"):
            resume(stored)
    assert snapshot(stored) == before


def test_files_of_others_are_left_alone(stored, tmp_path):
    expected = resume(stored).replications()
    run(coins(), tmp_path / "other", progress=False)
    stray = Path(shutil.copy(chunk_files(tmp_path / "other")[0], stored / "chunks"))
    np.savez(notes := stored / "chunks" / "notes.npz", x=1)
    with pytest.warns(McjaxWarning, match="left alone") as warned:
        assert resume(stored).replications().equals(expected)
    assert len(warned) == 2 and stray.exists() and notes.exists()


def test_the_source_digest_follows_the_code_alone(tmp_path):
    def digest(name, content):
        (tmp_path / name / "inner").mkdir(parents=True)
        (tmp_path / name / "inner" / "model.py").write_bytes(content)
        return folder_digest(tmp_path / name)

    assert digest("here", b"x = 1\n") == digest("there", b"x = 1\r\n") != digest("new", b"x = 2\n")


def test_a_folder_notices_other_code(tmp_path, monkeypatch):
    expected = run(coins(), tmp_path, progress=False).replications()
    monkeypatch.setattr(store, "SOURCE", "0.1.0+edited")
    with pytest.warns(McjaxWarning, match="from other code"):
        run(coins(), tmp_path, progress=False)
    chunk_files(tmp_path)[0].unlink()
    with pytest.warns(McjaxWarning, match="computed again agree"):
        assert run(coins(), tmp_path, progress=False).replications().equals(expected)


def test_code_that_gives_other_numbers_cannot_add_to_a_folder(stored, monkeypatch):
    call = Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *a: {k: x * 1.01 for k, x in call(*a).items()})
    chunk_files(stored)[-1].write_bytes(b"")
    before = snapshot(stored)
    with pytest.raises(DataError, match="9 of 9 replications of 'naive' came out differently"):
        resume(stored)
    assert snapshot(stored) == before


def test_after_an_upgrade_your_own_function_is_judged_by_its_numbers(tmp_path, monkeypatch):
    """Its trace changes with the library code that it calls."""
    expected = run(coins(), tmp_path, progress=False).replications()
    chunk_files(tmp_path)[0].unlink()
    monkeypatch.setattr(store, "SOURCE", "0.2.0+upgraded")
    with pytest.raises(DataError, match="computes something else"):
        run(coins(scale=1.001), tmp_path, progress=False)
    retraced = coins(scale=np.ones(1).reshape(()) + 1e-15)
    with pytest.warns(McjaxWarning, match="computed again agree"):
        run(retraced, tmp_path, progress=False)
    pd.testing.assert_frame_equal(run(retraced, tmp_path, progress=False).replications(), expected)
