"""Runs the Python blocks of the README and the manual. As a script, it rewrites their output."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_LINES = r"(?:(?!```).*\n)*"
BLOCK = re.compile(rf"```python\n(?P<code>{_LINES})```(?:\n\n```text\n(?P<shown>{_LINES})```)?")


def run_blocks(page):
    """Each block of a page with what it prints, run in order in an empty folder."""
    matplotlib.use("Agg")
    namespace, ran = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(block["code"], page.name, "exec"), namespace)
            lines = printed.getvalue().splitlines()
            ran.append((block, "".join(f"{line.rstrip()}\n" for line in lines)))
    return ran


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(run_blocks(page)):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES:
        rewrite(path.resolve())
