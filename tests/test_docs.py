"""The README and the docs: each page's Python runs from top to bottom, and its links resolve."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.diagnostics import split_gelman_rubin
from scipy import stats

import jaxbeta as jb

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))
PAGES = [page for page in DOCS if "```python" in page.read_text("utf-8")]
NOT_GUIDES = ("api.md", "development.md", "methods.md")
USER_PAGES = [README, *(page for page in DOCS if page.name not in NOT_GUIDES)]


def prose(page):
    """The page with its code blocks emptied, so that no comment is taken for a heading."""
    return re.sub(r"^(```\w*)\n.*?^```$", r"\1", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    """Those of its headings, as GitHub spells them."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES)],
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


@pytest.mark.parametrize("page", [README, *DOCS], ids=lambda page: page.name)
def test_relative_links_and_anchors_resolve(page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]+`", "", prose(page)))
    assert not [link for link in links if ":" not in link and not resolves(link)]


@pytest.mark.parametrize("page", USER_PAGES, ids=lambda page: page.name)
def test_a_user_page_has_an_example_before_its_second_section(page):
    introduction_and_first_section = re.split(r"^## ", prose(page), flags=re.M)[:2]
    assert "```python" in "".join(introduction_and_first_section)


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = jb.__all__ + jb.cubic.__all__ + jb.densities.__all__ + jb.special.__all__
    assert not [name for name in names if not re.search(rf"\b{name}\b", text)]


@pytest.mark.exhaustive
def test_random_effects_example():
    with jax.enable_x64(False):
        found = runpy.run_path(str(ROOT / "examples" / "random_effects.py"))
    frame, draws = found["frame"], found["sampler"].get_samples()
    effects = (draws["county_spread"][:, None] * draws["county_effect"]).mean(axis=0)
    assert np.corrcoef(effects, frame.groupby("county").prbpris.median())[0, 1] > 0.9
    assert max(split_gelman_rubin(draws[name][None]) for name in ("county_spread", "delta")) < 1.05


@pytest.mark.exhaustive
def test_neural_network_example():
    with jax.enable_x64(False):
        found = runpy.run_path(str(ROOT / "examples" / "neural_network.py"))
    y, scores = found["y"], found["scores"]
    constant = stats.beta.logpdf(y, *stats.beta.fit(y, floc=0, fscale=1)).mean()
    assert scores[jb.SCBeta] - 0.01 > scores[jb.Beta] > constant + 0.2
