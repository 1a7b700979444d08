"""Runs the manual's examples, each page in a folder of its own."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from carruthers_tomo.config import Config

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore:Animation was deleted")
@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, cli, prefect_url):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(code, names)
            continue
        for command in re.findall(r".*<<EOF\n(?:.*\n)*?EOF|.+", code.replace("\\\n", "")):
            if not command.startswith("carruthers-tomo"):
                subprocess.run(command, shell=True, check=True)
                continue
            command, _, target = command.partition(" > ")
            status, output, error = cli(*shlex.split(command, comments=True)[1:])  # in this process, to save time
            assert status == 0, error
            if target:
                Path(target).write_text(output)


def test_links_resolve_and_every_key_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    text = (ROOT / "docs/configuration.md").read_text()
    keys = {f"{name}.{key}" for name, section in Config() if name != "format_version" for key, _ in section}
    assert set(re.findall(r"^\| `(\w+\.\w+)`", text, re.MULTILINE)) == keys
