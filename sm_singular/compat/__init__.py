"""The classes that statsmodels expects: base model, base results, data and summaries."""
