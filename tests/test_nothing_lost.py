"""Neither a failed save nor a change to the caller's arrays harms what was fitted."""

import io
import os
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sm_singular import (
    ARMA,
    BlockDiagonal,
    Components,
    Exchangeable,
    Grouped,
    Kronecker,
    LowRank,
    PartiallyVariantGLS,
    Precision,
    Unstructured,
    Variances,
    glm_singular,
)

ROW = np.arange(48)
DATA = pd.DataFrame({"x": np.cos(ROW**2), "g": ROW // 4, "t": ROW % 4})
DATA["y"] = np.sin(ROW**3) + 2 * np.sin(DATA.g)


def results():
    return glm_singular("y ~ x", DATA).fit()


@pytest.mark.parametrize(
    "make",
    [
        results,
        lambda: results()._results,
        lambda: PartiallyVariantGLS.from_formula("y ~ x", DATA, varying="1", groups="g").fit(),
    ],
)
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_save_changes_nothing(make, error, tmp_path, monkeypatch):
    def fail(value, file, *args, **kwargs):
        file.write(b"half")
        raise error

    res, path = make(), tmp_path / "res.pickle"
    res.save(str(path))
    monkeypatch.setattr(pickle, "dump", fail)
    for target in (path, tmp_path / "new.pickle"):
        with pytest.raises(error):
            res.save(target, remove_data=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_allclose(res.load(path).resid, res.resid)


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")
def test_links_modes_and_pipes_stay_what_they_are(tmp_path):
    res, (path, link, pipe) = results(), (tmp_path / name for name in "abc")
    path.touch(0o600)
    link.symlink_to(path)
    res.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    writer = threading.Thread(target=res.save, args=(pipe,), daemon=True)
    writer.start()
    assert_allclose(res.load(pipe).params, res.load(path).params)
    writer.join()


def test_an_open_file_and_remove_data():
    res, file = results(), io.BytesIO()
    res.save(file, remove_data=True)
    for each in (res, pickle.loads(file.getvalue())):
        with pytest.raises(ValueError, match="remove_data"):
            each.drop_obs(0)


def decay(n, rho=0.5):
    return rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


FORMS = {
    "matrix": (decay(48), lambda a: a),
    "variances": (1.0 + ROW % 3, lambda a: a),
    "component": (np.kron(np.eye(12), np.ones((4, 4))) + 0.1 * decay(48), Components),
    "frame": (pd.DataFrame(decay(48)), Components),
    "sparse component": (sparse.csr_matrix(np.kron(np.eye(12), decay(4, 0.9))), Components),
    "inner block": (decay(4, 0.9), lambda a: Components(BlockDiagonal(a))),
    "known": (0.1 * decay(48), lambda a: Components(Grouped("g"), known=a)),
    "known vector": (0.1 + ROW % 3 / 9, lambda a: Components(Grouped("g"), known=a)),
    "kinship": (decay(12), lambda a: Grouped("g", V=a)),
    "terms": (1.0 + np.cos(ROW) / 9, lambda a: Grouped("g", a)),
    "block": (decay(4), lambda a: BlockDiagonal(a, "g")),
    "blocks": (np.tile(decay(4), (12, 1, 1)), BlockDiagonal),
    "unstructured": (decay(4), lambda a: Unstructured("t", "g", a)),
    "levels": (np.arange(1.0, 5), lambda a: Variances("t", variances=a) * Exchangeable("g")),
    "time": (1.0 * ROW, lambda a: ARMA(1, time=a)),
    "low rank": (decay(48)[:, :2].copy(), lambda a: LowRank(a, 1.0)),
    "kronecker": (decay(12), lambda a: Kronecker(a, decay(4))),
    "precision": (decay(48), Precision),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_callers_array_may_be_used_for_something_else(form):
    def figures(res):
        later = res.refit(), res.drop_obs([0, 7]), pickle.loads(pickle.dumps(res)).refit()
        return np.concatenate([np.r_[each.bse, each.scale, each.V_params] for each in later])

    array, make = FORMS[form][0].copy(), FORMS[form][1]
    res = glm_singular("y ~ x", DATA, V=make(array)).fit()
    expected = figures(glm_singular("y ~ x", DATA, V=make(array.copy())).fit())
    array *= 4
    assert_allclose(figures(res), expected)
