"""Predictions of new rows and of random effects. Start at `new_rows.py`."""
