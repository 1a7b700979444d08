"""Runs the manual's examples, each page in a folder of its own."""

import re
import shlex
from pathlib import Path

import pytest
import xarray as xr
import yaml

from carruthers_tomo import __version__
from carruthers_tomo.config import Config
from carruthers_tomo.retrieval import QualityFlag
from tools import api_reference
from tools.examples import EXAMPLE, run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.long] if page.stem in ("examples", "operations") else [])
    for page in PAGES
    if EXAMPLE.search(page.read_text())
]


@pytest.mark.filterwarnings("ignore:Animation was deleted")
@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch, cli, prefect_url):
    def in_this_process(command):  # to save time
        command, _, target = command.partition(" > ")
        status, output, error = cli(*shlex.split(command, comments=True)[1:])
        assert status == 0, error
        if target:
            Path(target).write_text(output)

    monkeypatch.chdir(tmp_path)
    run_page(page, in_this_process)
    assert all(Path(name).exists() for name in re.findall(r'savefig\("(.*?)"', page.read_text()))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_resolve_and_every_key_is_documented():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            assert not anchor or anchor in anchors(path), f"{page.name}: {target}#{anchor}"
    text = (ROOT / "docs/configuration.md").read_text()
    keys = {f"{name}.{key}" for name, section in Config() if name != "format_version" for key, _ in section}
    assert set(re.findall(r"^\| `(\w+\.\w+)`", text, re.MULTILINE)) == keys


def test_the_api_reference_is_current_and_needs_every_docstring(monkeypatch):
    assert api_reference.page() == (ROOT / "docs/api.md").read_text(), "run `make docs`"
    monkeypatch.setattr(QualityFlag.meanings, "__doc__", None)
    with pytest.raises(api_reference.Undocumented, match="QualityFlag.meanings"):
        api_reference.page()


def test_the_manual_agrees_with_a_product(product_path):
    text = (ROOT / "docs/products.md").read_text()
    names = [name for name in xr.load_dataset(product_path).data_vars if not name.endswith("_uncertainty")]
    assert [name for name in names if f"`{name}`" not in text] == []
    assert re.findall(r"^\| (\d+) \| `(\w+)`", text, re.MULTILINE) == [
        (str(f.value), f.name.lower()) for f in QualityFlag
    ]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
