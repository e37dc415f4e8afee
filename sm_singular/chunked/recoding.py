"""Changing the columns of a sample that holds no rows."""

from dataclasses import replace

import numpy as np

from ..errors import RowsUnavailableError
from ..formulas import Design
from ..linalg.arrays import Ints
from ..messages import listing
from ..sample.sample import Sample
from .design.cells import recoding
from .reduced_rows import ReducedRows


def selected(sample: Sample, columns: Ints) -> Sample:
    """Return the sample with only these columns, in this order."""
    coding = np.eye(sample.reduced.p + 1)[:, columns]
    return replace(sample, **ReducedRows.of_sample(sample).recoded(coding).fields())


def recoded(sample: Sample, design: Design) -> Sample:
    """Return the sample under a design whose columns are combinations of the present ones."""
    assert sample.design is not None
    coding, names = recoding(sample.design, design), design.column_names
    if coding is None:
        new = [names[j] for j, old in enumerate(design.sources(sample.design)) if old is None]
        raise RowsUnavailableError(
            f"This update needs the columns {listing(new)}, which do not follow from the present "
            f"ones, and the results hold no rows: {sample.absence}. Fit the new formula afresh."
        )
    fields = ReducedRows.of_sample(sample).recoded(coding).fields()
    return replace(sample, design=design, names=names, **fields)
