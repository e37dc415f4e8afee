"""Fits in a window that slides along the rows. Start at `windows.py`."""
