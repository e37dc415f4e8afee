"""The published answers, which lie beside the repository and are no part of it."""

from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the folder of published answers, ../shared/data, is absent"
)
