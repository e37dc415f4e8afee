"""A `Fit`, and its tests, intervals and predictions. Nothing here decides a rank."""
