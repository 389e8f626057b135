"""The Python in the README and the docs runs, each page from top to bottom."""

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


@pytest.mark.slow
def test_random_effects_example():
    with jax.enable_x64(False):
        found = runpy.run_path(ROOT / "examples" / "random_effects.py")
    frame, draws = found["frame"], found["sampler"].get_samples()
    effects = (draws["spread"][:, None] * draws["effect"]).mean(axis=0)
    assert np.corrcoef(effects, frame.groupby("county").prbpris.median())[0, 1] > 0.9
    assert max(split_gelman_rubin(draws[name][None]) for name in ("spread", "delta")) < 1.05


@pytest.mark.slow
def test_neural_network_example():
    with jax.enable_x64(False):
        found = runpy.run_path(ROOT / "examples" / "neural_network.py")
    y, scores = found["y"], found["scores"]
    constant = stats.beta.logpdf(y, *stats.beta.fit(y, floc=0, fscale=1)).mean()
    assert scores[jb.SCBeta] - 0.01 > scores[jb.Beta] > constant + 0.2
