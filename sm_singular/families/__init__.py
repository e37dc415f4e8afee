"""All that users pass as V. Start at `base.py`."""
