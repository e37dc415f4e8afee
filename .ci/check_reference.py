"""Fail unless the built API reference has an entry for each export."""

import sys
from pathlib import Path

import sm_singular

page = Path(sys.argv[1], "api.html").read_text("utf-8")
absent = [name for name in sm_singular.__all__ if f'id="sm_singular.{name}"' not in page]
if absent:
    sys.exit(f"Not in the API reference: {', '.join(absent)}")
print(f"All {len(sm_singular.__all__)} exports are in the API reference.")
