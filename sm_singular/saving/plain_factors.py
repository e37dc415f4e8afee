"""The absorbed factors of a sample as plain data. Their levels are saved with the rows."""

from dataclasses import replace

from ..absorb.absorbed import Absorbed
from ..absorb.elimination import Ranks
from ..core.reduced import Reduced
from ..data.plain import index_from, index_state
from ..linalg.arrays import State
from ..sample.absorbing import AbsorbedFactors
from ..sample.sample import Sample


def factors_state(sample: Sample) -> State | None:
    """Return the state of the sample's factors, if it has any."""
    factors, absorbed, means = sample.factors, sample.absorbed, None
    if factors is None or absorbed is None:
        return None
    if (table := factors.summary) is not None:
        means = index_state(factors.columns[0]), table.exog(), table.endog(), table.variances()
    return {
        "names": list(factors.names),
        "sources": factors.sources,
        "ranks": {"design": absorbed.ranks.design, "exact": absorbed.ranks.exact},
        "baseline": absorbed.baseline.to_state(),
        "means": means,
    }


def with_saved_factors(sample: Sample, state: State | None) -> Sample:
    """Return a loaded sample with the factors of `factors_state`."""
    if state is None:
        return sample
    factors, means = AbsorbedFactors(tuple(state["names"]), state["sources"]), state["means"]
    if sample.stored is not None:
        factors = factors.of_rows(*sample.stored)
    elif means is not None:
        factors = AbsorbedFactors.of_means(
            index_from(means[0]).rename(state["sources"][0]), *means[1:]
        )
    absorbed = Absorbed(Ranks(**state["ranks"]), Reduced.from_state(state["baseline"]), None)
    return replace(sample, factors=factors, absorbed=absorbed)
