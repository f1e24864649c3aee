"""A slow call says on a terminal what it is doing, and leaves no trace."""

import io
import sys
import threading
import time

import pytest
from support import FORMULA, draw

import mcjax
from mcjax import waiting
from mcjax.cli import main


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def shown(self):
        """The line as the eye sees it."""
        line = ""
        for part in self.getvalue().split("\r"):
            line = part + line[len(part) :]
        return line.strip()


@pytest.fixture
def terminal(monkeypatch):
    """Call it in the test, since pytest sets standard error anew after the fixtures."""

    def attach(stream=None, quiet=0):
        monkeypatch.setattr(waiting, "QUIET_SECONDS", quiet)
        monkeypatch.setattr(waiting, "_TICK", 0.001)
        monkeypatch.setattr(sys, "stderr", stream or Terminal())
        return sys.stderr

    return attach


def test_the_innermost_stage_is_shown_and_an_error_clears_it(terminal):
    screen, threads = terminal(), threading.active_count()
    with pytest.raises(KeyboardInterrupt), waiting.waiting("Fitting"), waiting.waiting("Sorting"):
        for _ in range(30_000):
            if "mcjax: Sorting, " in screen.shown():
                raise KeyboardInterrupt
            time.sleep(0.001)
    assert (screen.shown(), threading.active_count()) == ("", threads)


@pytest.mark.parametrize(("stream", "quiet"), [(io.StringIO, 0), (Terminal, 600)])
def test_a_redirected_or_quick_call_shows_nothing(terminal, stream, quiet):
    screen = terminal(stream(), quiet)
    mcjax.effect(FORMULA, draw(0))
    assert screen.getvalue() == ""


def test_python_calls_and_the_command_show_progress(terminal, tmp_path):
    data, path = draw(0, 20_000), tmp_path / "data.csv"
    data.to_csv(path, index=False)
    for call in (
        lambda: mcjax.read(path),
        lambda: mcjax.effect(FORMULA, data),
        lambda: main(["analyze", str(path), FORMULA]),
    ):
        screen = terminal()
        call()
        assert "mcjax: " in screen.getvalue() and screen.shown() == ""


def test_a_warning_still_points_at_the_callers_line():
    with pytest.warns(mcjax.McjaxWarning, match="weak") as caught:
        mcjax.effect(FORMULA, draw(0, take_up=(0.5, 0.52)))
    assert caught[0].filename == __file__
