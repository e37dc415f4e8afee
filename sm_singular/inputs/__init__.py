"""Converting, checking and aligning what users pass."""
