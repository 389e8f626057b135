"""The Python in the README and the docs runs, each page from top to bottom."""

import re
from pathlib import Path

import jax
import pytest

import jaxbeta as jb

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text("utf-8")]


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES)],
    ids=lambda page: page.name,
)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = re.findall(r"```(python|text)\n(.*?)```", page.read_text("utf-8"), re.S), {}
    assert blocks
    with jax.enable_x64(False):
        for language, block in blocks:
            if language == "python":
                exec(compile(block, page.name, "exec"), namespace)
            else:
                assert block in capsys.readouterr().out


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = jb.__all__ + jb.cubic.__all__ + jb.densities.__all__ + jb.special.__all__
    assert not [name for name in names if not re.search(rf"\b{name}\b", text)]
