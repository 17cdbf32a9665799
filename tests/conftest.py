"""Small problems have a method of their own, and most tests are small."""

import gc

import pytest

from cvxbundle.modeling import group_forms
from cvxbundle.strategy import driver
from cvxbundle.strategy.context import Context
from cvxbundle.strategy.fallbacks import REFINEMENTS
from cvxbundle.strategy.interior_methods import OneSubproblem
from cvxbundle.strategy.loop import Run


@pytest.fixture
def as_if_large(monkeypatch):
    """Plan for the test's problems as for large ones of their kind."""
    monkeypatch.setattr(OneSubproblem, "is_possible", lambda self: False)


@pytest.fixture
def without_admm(monkeypatch):
    """For tests of the other methods that take matrix terms or many groups."""
    monkeypatch.setattr(group_forms, "_cones_would_be_costly", lambda *args, **options: False)
    monkeypatch.setattr(Context, "allows_admm", False)


@pytest.fixture(params=["small", "large"])
def either_size(request):
    if request.param == "large":
        request.getfixturevalue("as_if_large")


@pytest.fixture
def no_fallbacks(monkeypatch):
    """The first method that is planned must end the solve, with all its accelerators.

    It may still run again after a failed verification, with another origin or tighter tolerances.
    """

    def fail(run, accelerator, error):
        raise error

    plan = driver.plan
    monkeypatch.setattr(driver, "plan", lambda context: plan(context)[:1])
    monkeypatch.setattr(driver, "FALLBACKS", REFINEMENTS)
    monkeypatch.setattr(Run, "switch_off", fail)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for number, item in enumerate(item for item in items if item.get_closest_marker("sweep")):
        if number % 5:
            item.add_marker("slow")


def pytest_collection_finish():
    """Or every full collection would go through all the libraries' objects again."""
    gc.freeze()
