"""The families that correlate the rows of a group."""
