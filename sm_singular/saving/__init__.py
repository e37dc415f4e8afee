"""Results as a versioned state of plain data. Start at `persistence.py`."""
