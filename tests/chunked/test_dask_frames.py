"""Dask frames, on the default scheduler and on a cluster of two processes."""

import os
import signal
from contextlib import suppress

import numpy as np
import pytest
import statsmodels.formula.api as smf
from chunk_cases import SHARES, assert_same_fit, cut, in_chunks, in_memory, panel, survey

from sm_singular import BlockDiagonal, InconsistentModelError, InvalidCovarianceError, RankWarning

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Even with no dashboard the scheduler serves HTTP, by default on one port of every address.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as c,
        distributed.Client(c, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield None
    else:
        client = request.getfixturevalue("cluster")
        with client.as_current():
            yield client


def partitioned(data, count):
    return dd.from_pandas(data, npartitions=count, sort=False)


def test_the_fit_in_memory(scheduler):
    data, formula = survey(), "y ~ center(x) * g + C(year, Sum) + bs(z, df=4) + h"
    frame = partitioned(data, 11).astype({"g": "category"})
    assert not frame.g.cat.known
    frame, data = frame[frame.year != 2002], data[data.year != 2002]
    assert_same_fit(in_memory(formula, frame, V="v"), in_memory(formula, data, V="v"))


def test_local_functions_constraints_and_updates(scheduler):
    def halved(x):
        return x / 2

    data, formula = survey(), "y ~ halved(x) + z + g"
    got = smf.glm_singular(formula, partitioned(data[:60], 4), weights="z").fit_constrained("z = 0")
    wanted = smf.glm_singular(formula, data, weights="z").fit_constrained("z = 0")
    assert_same_fit(got.add_obs(data[60:]), wanted)


@pytest.mark.parametrize(
    ("groups", "scheduler"), [("unit", "cluster"), (None, "threads")], indirect=["scheduler"]
)
def test_groups_straddle_partitions(scheduler, groups):
    data, V = panel(), BlockDiagonal(SHARES, groups)
    data = (
        data.sort_values("eq", key=lambda eq: eq.map("cab".index), kind="stable")
        if groups
        else data
    )
    got = in_memory("y ~ eq * x", partitioned(data, 13), V=V)
    assert_same_fit(got, in_memory("y ~ eq * x", data, V=V))


def test_warnings_and_errors_come_home(scheduler):
    data = panel(gaps=False)
    with pytest.warns(RankWarning, match=r"0 \(partition 0\)") as caught:
        in_memory("y ~ eq * x", partitioned(data, 4), V=BlockDiagonal((SHARES / 7).round(7)))
    assert len(caught) == 1
    with pytest.raises(InvalidCovarianceError, match="wrong size for group 7"):
        in_memory("y ~ eq * x", partitioned(data.drop(22), 4), V=BlockDiagonal(SHARES, "unit"))
    data.loc[50, "y"] += 1
    with pytest.raises(InconsistentModelError, match=r"50 \(partition 2\)"):
        in_memory("y ~ eq * x", partitioned(data, 4), V=BlockDiagonal(SHARES))
    data.loc[50, "x"] = np.inf
    with pytest.raises(ValueError, match=r"In partition 2 .*infinite values at row 50"):
        in_memory("y ~ x", partitioned(data, 4))


def test_a_partition_that_cannot_be_read_is_named(scheduler):
    chunks = cut(survey(), 15)

    def read(number):
        if number == 4:
            raise OSError("no such file")
        return chunks[number]

    with pytest.raises(OSError, match=r"In partition 4 .*no such file"):
        in_memory("y ~ x", dd.from_map(read, range(6), meta=chunks[0][:0]))


def test_files_and_refusals(tmp_path):
    data = survey()
    for number, chunk in enumerate(cut(data, 30)):
        chunk.to_csv(tmp_path / f"{number}.csv", index=False)
    frame = dd.read_csv(str(tmp_path / "*.csv"))
    assert_same_fit(in_chunks("y ~ x + g", frame, V="v"), in_memory("y ~ x + g", data, V="v"))
    with pytest.raises(ValueError, match="Filter the Dask frame"):
        in_memory("y ~ x", frame, subset=[1, 2])
    for formula, V in ("y ~ yaer", None), ("y ~ x", "yaer"):
        with pytest.raises(ValueError, match="Did you mean 'year'"):
            in_memory(formula, frame, V=V)


def test_a_worker_that_dies_changes_nothing(cluster, tmp_path):
    data = survey(240)
    chunks, mark = cut(data, 20), tmp_path / "killed"
    workers = set(cluster.run(os.getpid).values())
    assert len(workers) == 2 and os.getpid() not in workers
    victim, home = min(workers), os.getpid()

    def read(number):
        assert os.getpid() != home
        # The worker takes with it the parts that it has reduced so far.
        (tmp_path / f"{number}.read").touch()
        if len(list(tmp_path.glob("*.read"))) >= 8 and not mark.exists():
            mark.touch()
            with suppress(ProcessLookupError):
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return chunks[number]

    frame = dd.from_map(read, range(len(chunks)), meta=data[:0])
    with cluster.as_current():
        got = in_memory("y ~ x * g", frame, V="v")
    assert mark.exists()
    assert_same_fit(got, in_memory("y ~ x * g", data, V="v"))
    cluster.wait_for_workers(2, timeout=60)
    assert victim not in cluster.run(os.getpid).values()
