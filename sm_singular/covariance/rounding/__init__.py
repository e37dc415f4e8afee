"""The rules that tell V's rank from the rounding of its entries. Start at `spectrum.py`."""
