"""Converting, checking and aligning the rows and columns that users pass."""
