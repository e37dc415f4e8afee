"""Fits that hold no rows: of chunks, of Dask frames, and the updates of their results."""
