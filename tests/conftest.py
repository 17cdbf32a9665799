"""Small problems have a route of their own, and most tests are small."""

import pytest

from cvxbundle.strategy import table


@pytest.fixture
def as_if_large(monkeypatch):
    """Route the test's problems as large ones of their kind are."""
    monkeypatch.setattr(table, "has_compact_form", lambda composite: False)


@pytest.fixture(params=["small", "large"])
def either_size(request):
    if request.param == "large":
        request.getfixturevalue("as_if_large")
