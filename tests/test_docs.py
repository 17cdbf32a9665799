"""The code in the README, the manual and the notebooks runs. Its own asserts check the results."""

import re
from pathlib import Path

import matplotlib
import pytest

from cvxbundle.options import Options

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_is_documented():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    assert [name for name in vars(Options()) if f"`{name}`" not in text] == []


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
