"""The code in the README, the manual and the notebooks runs. Its own asserts check the results."""

import re
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import cvxbundle as cb
from cvxbundle.functions.losses import Loss
from cvxbundle.modeling.objective_atoms import recognise, weighted
from cvxbundle.options import Options

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def forget_added_atoms():
    yield
    recognise.register(cp.xexp, recognise.dispatch(object))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples(page):
    names = {"__name__": "__main__"}
    for code in examples(page):
        try:
            exec(compile(code, page.name, "exec"), names)
        except ModuleNotFoundError as error:
            if error.name in ("skfolio", "pypfopt", "cvxportfolio"):
                pytest.skip(f"{error.name} is not installed")
            if error.name not in ("jax", "torch"):
                raise
    assert names["problem"].status == "optimal"


def test_an_atom_that_was_added_as_earlier_manuals_showed():
    @dataclass(frozen=True)
    class TimesExponential(Loss):
        positive_domain = True

        def evaluate(self, z):
            return z * np.exp(z), (1 + z) * np.exp(z)

        def curvature(self, z):
            return (2 + z) * np.exp(z)

        def expression(self, z, weights):  # to keep f exact
            return weights @ cp.xexp(z)

        def recession(self, direction, weights):  # to certify unboundedness
            return 0.0, [direction == 0]

    @recognise.register(cp.xexp)
    def _xexp(atom, weights, read):
        return weighted(TimesExponential(), weights, read(atom.args[0]))

    x = cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.xexp(x))), [cp.sum(x) == 4])
    assert cb.solve(problem).subproblem == "reduced"
    assert np.isclose(problem.value, 4 * np.e)
    assert np.isclose(problem.solve(method="BMM-D"), 4 * np.e)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_is_documented():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    assert [name for name in vars(Options()) if f"`{name}`" not in text] == []


@pytest.mark.notebooks
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks(path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def has_a_picture(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return any("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    assert has_a_picture(notebook)
    assert has_a_picture(nbclient.execute(notebook, cwd=ROOT, timeout=120))
