"""What docs/development.md promises of the code's shape, and what a type checker sees of it."""

import ast
import inspect
import itertools
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import jax
import pytest

import jaxbeta as jb
from jaxbeta.fitting.likelihoods.observed.counts import Counts, OneTrial
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.regression.model.links import LINKS, LinkName

ROOT = Path(__file__).parents[1]
PACKAGE, SCRIPTS = ROOT / "jaxbeta", sorted(ROOT.glob("tests/typing/*_script.py"))


def floors():
    """The number of each file or folder's line in the table of the layout."""
    text = (ROOT / "docs" / "development.md").read_text("utf-8")
    section = text.partition("## Layout")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.M)
    return {name: n for n, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def imported(path):
    """The dotted names that a file takes from the package, without the package's own."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "jaxbeta":
            yield from (
                f"{node.module}.{name.name}".removeprefix("jaxbeta.") for name in node.names
            )


def test_imports_point_one_way():
    floor = floors()
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"
        for name in imported(path)
        if floor[name.split(".")[0]] > floor[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert not wrong


def test_only_storage_imports_regression():
    importers = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if any(name.startswith("regression") for name in imported(path))
    }
    assert importers == {"__init__.py", "regression", "storage"}


def test_each_folder_is_short_and_says_where_to_begin():
    for guide in PACKAGE.glob("*/**/__init__.py"):
        names = {path.stem for path in guide.parent.glob("*.py")} - {"__init__"}
        text = ast.get_docstring(ast.parse(guide.read_text("utf-8")))
        first = re.search(r"Read ``(\w+)``", text)
        assert len(names) <= 15 and first and first[1] in names, guide


def test_no_benchmark_imports_the_tests():
    texts = [path.read_text("utf-8") for path in ROOT.glob("benchmarks/*.py")]
    assert texts and not any(re.search(r"(from|import) tests\b", text) for text in texts)


def test_nothing_asks_an_observation_for_its_class():
    asks = re.compile(r"isinstance\([^\n]*\b(Exact|Intervals|Counts)\b")
    assert not [path for path in PACKAGE.rglob("*.py") if asks.search(path.read_text("utf-8"))]


def test_the_type_of_a_link_names_every_link():
    assert get_args(LinkName) == tuple(LINKS)


def test_the_typed_scripts_use_every_public_name():
    results = jb.Fit, jb.Regression, jb.Posterior, jb.Comparison, jb.FitTable, jb.DesignFit
    results += jb.BatchRegression, jb.BatchTest
    names = set(jb.__all__)
    for result in results:
        for cls in result.__mro__:
            if cls.__module__.startswith("jaxbeta"):
                names |= {*vars(cls), *inspect.get_annotations(cls)}
    text = "".join(script.read_text("utf-8") for script in SCRIPTS)
    assert not [n for n in names if not n.startswith("_") and not re.search(rf"\.{n}\b", text)]


@pytest.mark.slow
def test_a_users_script_gets_real_types(tmp_path):
    options = "--strict", "--follow-imports=silent", f"--cache-dir={tmp_path}"
    command = [sys.executable, "-m", "mypy", *options, *map(str, SCRIPTS)]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


def test_jit_can_tell_the_kinds_of_observation_apart():
    kinds = Exact, Counts, OneTrial
    for one, other in itertools.combinations(kinds, 2):
        assert jax.tree.structure(one(1, 2)) != jax.tree.structure(other(1, 2))
