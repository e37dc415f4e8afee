"""The comparison of `every_call.py` fails where it should."""

import numpy as np
import pandas as pd
import pytest
from every_call import CALLS, case, check

VARIANCES = np.arange(1.0, 21)
DEFINITE, SINGULAR = (
    case(np.diag(v), lambda rows, v=v: v[: len(rows)]) for v in (VARIANCES, VARIANCES - 1)
)
FAULTS = {
    "nothing": (SINGULAR, [], []),
    "empty": (SINGULAR, [[]], [[]]),
    "all NaN": (SINGULAR, [[np.nan, np.nan]], [[np.nan, np.nan]]),
    "NaN on one side": (SINGULAR, [[1, np.nan]], [[1, 2]]),
    "NaN with no exact row": (DEFINITE, [[1, np.nan]], [[1, np.nan]]),
    "shape": (DEFINITE, [1], [[1, 1]]),
    "labels": (DEFINITE, [pd.Series({"a": 1})], [pd.Series({"b": 1})]),
    "small column": (DEFINITE, [[[1e6, 0.001]]], [[[1e6, 0.002]]]),
    "word": (DEFINITE, ["Method: IPM"], ["Method: ULS"]),
    "digit": (DEFINITE, ["AIC: 74.72"], ["AIC: 74.73"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails(fault, monkeypatch):
    given, of_form, of_dense = FAULTS[fault]
    monkeypatch.setitem(CALLS, "sound", lambda side: [side.res.params, "AIC: 74.72"])
    monkeypatch.setitem(CALLS, "faulty", lambda side: of_form if side.V.ndim == 1 else of_dense)
    check(given, "sound")
    with pytest.raises(AssertionError):
        check(given, "faulty")
