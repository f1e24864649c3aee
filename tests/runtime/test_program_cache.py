"""Later processes reuse compiled programs, and only those that are sound, current and private."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from support import jax_settings, python

import mcjax
from mcjax.engine.derivatives import frozen
from mcjax.runtime import compiling, private_folder, program_cache
from mcjax.runtime.private_folder import cache_folder, read, write

KEY, OTHER = "a" * 64, "b" * 64
posix = pytest.mark.skipif(os.name != "posix", reason="owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Our cache on, and JAX's off."""
    monkeypatch.setenv("MCJAX_CACHE_DIR", str(tmp_path / "cache"))
    with jax_settings(jax_compilation_cache_dir=None):
        compilation_cache.reset_cache()
        yield tmp_path / "cache"
    compilation_cache.reset_cache()


def builds():
    """Whether a process would have to compile a small program. Either way it must be right."""
    built = []

    def build():
        built.append(jax.jit(lambda x: 2 * x).lower(np.ones(2)).compile())
        return built[0]

    assert program_cache.stored_program("double", build)(np.ones(2)).tolist() == [2, 2]
    return bool(built)


def test_a_later_process_compiles_nothing_and_changes_no_setting(tmp_path):
    script = """
        import jax, mcjax
        from support import FORMULA, compilations, draw

        before = dict(jax.config.values)
        with compilations() as seen:
            print(mcjax.higher_moments(FORMULA, draw(0)).to_dict())
        assert before.items() <= jax.config.values.items()
        print(len(seen))
    """
    variables = {"MCJAX_CACHE_DIR": tmp_path, "JAX_COMPILATION_CACHE_DIR": None}
    first, later = (python(script, **variables).splitlines() for _ in range(2))
    assert first[0] == later[0] and int(first[1]) > 0 == int(later[1])


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:500], lambda b: b[:-1] + b"\0"])
def test_a_damaged_program_is_built_and_stored_again(folder, damage):
    assert builds() and not builds()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert builds() and not builds()


def test_other_versions_and_settings_do_not_share_a_program(folder, monkeypatch):
    assert builds()
    monkeypatch.setattr("jaxlib.__version__", "0")
    assert builds()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert builds()
    with jax_settings(jax_default_matmul_precision="highest"):
        assert builds()
    assert not builds()


def test_other_code_is_noticed(folder, tmp_path, monkeypatch):
    source = tmp_path / "model.py"
    monkeypatch.setattr(program_cache, "PACKAGE", tmp_path)
    for text in ("a = 1", "a = 2"):
        source.write_text(text)
        monkeypatch.setattr(program_cache, "STARTED", source.stat().st_ctime)
        assert builds() and not builds()
    # An upgrade under a running process: its old code must not be filed under the new.
    monkeypatch.setattr(program_cache, "STARTED", source.stat().st_ctime - 1)
    source.write_text("a = 3")
    assert builds() and len(list(folder.iterdir())) == 2


def test_the_users_code_is_never_stored(folder):
    for factor in (2, 3):
        assert compiling.compiled(lambda x, k=factor: k * x)(np.ones(1)) == factor
    mcjax.gmm(lambda mean, row: row["y"] - mean, 0.0, {"y": np.arange(9.0)}, weighting="one_step")
    assert not folder.exists()


def test_nothing_is_stored_where_it_could_not_run(folder, tmp_path):
    with jax_settings(jax_disable_jit=True):
        assert compiling.compiled(frozen)(np.ones(1)) == 1
    with jax_settings(jax_compilation_cache_dir=str(tmp_path / "jax")):
        assert builds()
    compilation_cache.reset_cache()
    assert not folder.exists()
    assert compiling.compiled(frozen)(np.ones(1)) == 1 and folder.exists()


def test_a_program_that_jax_cannot_serialise_still_runs(folder, monkeypatch):
    def refuse(program):
        raise NotImplementedError  # as under jax_use_simplified_jaxpr_constants

    monkeypatch.setattr("jax.experimental.serialize_executable.serialize", refuse)
    assert builds() and builds()


@pytest.mark.parametrize("place", ["", "file/cache", "file"])
def test_a_cache_that_is_off_or_cannot_be_written_costs_only_time(folder, monkeypatch, place):
    monkeypatch.chdir(folder.parent)
    Path("file").touch()
    monkeypatch.setenv("MCJAX_CACHE_DIR", place)
    assert builds() and builds() and os.listdir() == ["file"]


@posix
def test_the_default_folder_needs_a_home(tmp_path, monkeypatch):
    monkeypatch.delenv("MCJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")  # which the XDG specification calls invalid
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder().is_relative_to(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    assert cache_folder() is None


def linked(path):
    path.rename(path.with_name("elsewhere"))
    path.symlink_to("elsewhere")


EXPOSURES = {
    "group may write the file": lambda path: path.chmod(0o620),
    "all may write the file": lambda path: path.chmod(0o602),
    "group may write the folder": lambda path: path.parent.chmod(0o770),
    "all may write the folder": lambda path: path.parent.chmod(0o1707),
    "symbolic link": linked,
    "hard link": lambda path: os.link(path, path.with_name("elsewhere")),
    "pipe": lambda path: (path.unlink(), os.mkfifo(path, 0o600)),
    "another program's file": lambda path: shutil.copy(path.with_stem(OTHER), path),
    "owner of the file": lambda path: os.chown(path, 12345, -1),
    "owner of the folder": lambda path: os.chown(path.parent, 12345, -1),
}


@posix
@pytest.mark.parametrize("exposure", EXPOSURES)
def test_what_another_user_could_have_written_is_not_read(tmp_path, exposure):
    for key in (KEY, OTHER):
        write(tmp_path, key, b"code")
    assert read(tmp_path, KEY) == b"code"
    try:
        EXPOSURES[exposure](tmp_path / f"{KEY}.program")
    except PermissionError:
        pytest.skip("only root can give a file away")
    assert read(tmp_path, KEY) is None


@posix
def test_files_are_private_under_any_umask_and_links_are_not_written_through(tmp_path):
    folder, target = tmp_path / "cache", tmp_path / "thesis"
    target.write_text("kept")
    before = os.umask(0)
    try:
        write(folder, OTHER, b"code")
        (folder / f"{KEY}.program").symlink_to(target)
        write(folder, KEY, b"code")
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o77 for path in (folder, *folder.iterdir())} == {0}
    assert (read(folder, KEY), target.read_text()) == (b"code", "kept")


@pytest.mark.parametrize(("limit", "value"), [("MOST_FILES", 3), ("MOST_BYTES", 3500)])
def test_the_least_recently_used_files_go_and_foreign_ones_stay(
    tmp_path, monkeypatch, limit, value
):
    monkeypatch.setattr(private_folder, limit, value)
    (tmp_path / "own.program").touch()
    for age, letter in enumerate("abc"):
        write(tmp_path, letter * 64, bytes(1000))
        os.utime(tmp_path / f"{letter * 64}.program", (age, age))
    assert read(tmp_path, KEY)
    write(tmp_path, "d" * 64, bytes(1000))
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == [*"acdo"]


@posix
def test_concurrent_writers_leave_whole_files(tmp_path):
    contents = [bytes([i]) * 200_000 for i in range(40)]

    def both(content):
        write(tmp_path, KEY, content)
        return read(tmp_path, KEY)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(both, contents)) <= {*contents}
    assert len(list(tmp_path.iterdir())) == 1


def test_an_unknown_xla_option_does_not_cost_the_known_ones(monkeypatch):
    known = {"xla_cpu_enable_fast_math": False}
    monkeypatch.setattr(compiling, "XLA_OPTIONS", {"xla_no_such_option": True, **known})
    assert compiling.compiler_options.__wrapped__() == known
