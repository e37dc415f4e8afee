import pytest

from sm_singular.varying import steps


@pytest.fixture
def leaves(route, monkeypatch):
    """Spread the steps over many leaves wherever `route` does so with the rows."""
    if route == "small pieces":
        monkeypatch.setattr(steps, "_LEAF", 5)
        monkeypatch.setattr(steps, "_OPEN_LEAF", 8)
