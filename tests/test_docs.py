"""Runs every Python example in the README and the docs, and checks their links."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_local_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "module",
    ["", ".spaces", ".crossover", ".mutation", ".selection", ".problems", ".bias", ".plots"],
)
def test_the_api_page_names_every_export(module):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    exports = importlib.import_module(f"jaxga{module}").__all__
    assert [name for name in exports if not re.search(rf"[`.]{name}\b", page)] == []
