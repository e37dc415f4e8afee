import pytest

from sm_singular.absorb import groups


@pytest.fixture
def leaves(route, monkeypatch):
    """Spread the steps over many leaves wherever `route` does so with the rows."""
    if route == "small pieces":
        monkeypatch.setattr(groups, "_LEAF", 5)
        monkeypatch.setattr(groups, "_OPEN_LEAF", 8)
