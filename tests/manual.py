"""Runs the manual's code. `python -m tests.manual [PAGE...]` rewrites its output and pictures.

A page's ```python blocks run in order, as one program, in an empty folder. A ```text block right
after one holds what it prints. A ```sh block runs only if such a block follows it.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt

import mcjax

ROOT = Path(__file__).parents[1]
_BODY = r"(?:(?!```).*\n)*"
_BLOCK = re.compile(
    rf"^```(?P<language>python|sh)\n(?P<code>{_BODY})```\n(?:\n```text\n(?P<shown>{_BODY})```)?",
    re.MULTILINE,
)
_PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
_DECIMAL = re.compile(r"(-?\d+\.\d+)")
_END = "<end of block>"


def blocks(text):
    return [b for b in _BLOCK.finditer(text) if b["language"] == "python" or b["shown"] is not None]


def pages():
    found = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in found if blocks(page.read_text("utf-8"))]


def _python(block):
    if block["language"] == "python":
        return block["code"]
    commands = [shlex.split(line) for line in block["code"].replace("\\\n", "").splitlines()]
    assert all(command[0] == "mcjax" for command in commands), commands
    calls = (f"assert not mcjax.cli.main({command[1:]})\n" for command in commands)
    return "import mcjax.cli\n" + "".join(calls)


def run(text, folder):
    """What each block of the page `text` prints, when run in `folder`."""
    script = folder / "page.py"
    script.write_text("".join(f"{_python(b)}print({_END!r})\n" for b in blocks(text)), "utf-8")
    plt.switch_backend("agg")
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as output,
        mock.patch.dict(os.environ, COLUMNS="88"),
        warnings.catch_warnings(action="ignore", category=mcjax.McjaxWarning),
    ):
        runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    printed = output.getvalue().split(_END + "\n")[:-1]
    return [re.sub(r" +$", "", each.strip("\n"), flags=re.MULTILINE) + "\n" for each in printed]


def agree(shown, printed):
    """Equal but for spacing, and for one unit of a last decimal, which processors round apart."""
    one, other = (_DECIMAL.split(" ".join(text.split())) for text in (shown, printed))
    return one[::2] == other[::2] and all(
        abs(float(a) - float(b)) < 1.5 * 10 ** -len(a.partition(".")[2])
        for a, b in zip(one[1::2], other[1::2], strict=True)
    )


def stale(text, printed):
    """The pairs (shown, printed) that differ."""
    pairs = zip((block["shown"] for block in blocks(text)), printed, strict=True)
    return [pair for pair in pairs if pair[0] is not None and not agree(*pair)]


def pictures(page):
    return [page.parent / path for path in _PICTURE.findall(page.read_text("utf-8"))]


def rewrite(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed = run(text, Path(folder))
        for picture in pictures(page):
            if (drawn := Path(folder) / picture.name).exists():
                shutil.copyfile(drawn, picture)
    for block, output in reversed(list(zip(blocks(text), printed, strict=True))):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + output + text[block.end("shown") :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        rewrite(page)
