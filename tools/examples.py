"""Runs the examples of a page of the manual. As a script, it draws the worked examples' figures again."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def _in_shell(command: str) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path})


def run_page(page: Path, run_ours: Callable[[str], None] = _in_shell) -> None:
    """Run a page's examples in order, in the working folder. `run_ours` is given each of our own commands."""
    names: dict[str, object] = {}
    for language, code in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
            continue
        for command in re.findall(r".*<<EOF\n(?:.*\n)*?EOF|.+", code.replace("\\\n", "")):
            (run_ours if command.startswith("carruthers-tomo") else _in_shell)(command)


if __name__ == "__main__":
    docs = Path(__file__).resolve().parents[1] / "docs"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_page(docs / "examples.md")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, docs)
