"""What the deletion of rows does to a fit. Start at `influence.py`."""
