"""The rules that tell a model's exact relations from rounding in X. Start at `residue.py`."""
