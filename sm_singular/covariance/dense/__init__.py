"""V as dense blocks, and their factors. Start at `blockwise.py`."""
