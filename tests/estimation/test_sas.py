"""The fits of SAS's PROC MIXED to the trial in ../shared/data/trials."""

import json

import pandas as pd
import pytest
from estimation_cases import fit

from sm_singular import (
    ARMA,
    Antedependence,
    Exchangeable,
    Stratified,
    Toeplitz,
    Unstructured,
    Variances,
)

from shared_data import DATA, needs_data

TIME, GROUPS, BY_VISIT = "VISITN", "USUBJID", Variances("AVISIT")
TYPES = {
    "UN": Unstructured("AVISIT", GROUPS),
    "CS": Exchangeable(GROUPS),
    "AR(1)": ARMA(1, time=TIME, groups=GROUPS),
    "ARH(1)": BY_VISIT * ARMA(1, time=TIME, groups=GROUPS),
    "TOEP": Toeplitz(TIME, GROUPS),
    "TOEPH": BY_VISIT * Toeplitz(TIME, GROUPS),
    "ANTE(1)": BY_VISIT * Antedependence(TIME, GROUPS),
}


@needs_data
@pytest.mark.parametrize("kind", TYPES)
def test_sas(kind):
    data = pd.read_csv(DATA / "trials" / "fev.csv")
    fits = json.loads((DATA / "trials" / "sas.json").read_text())
    assert {sas["type"] for sas in fits} == set(TYPES)
    for sas in (own for own in fits if own["type"] == kind):
        V = Stratified(TYPES[kind], sas["group"]) if sas["group"] else TYPES[kind]
        reml, is_adjusted = sas["method"] == "REML", sas["ddfm"] == "kr(linear)"
        ddf = "kenward-roger" if is_adjusted else "satterthwaite"
        res, name = fit(data, V, sas["formula"], reml=reml, ddf=ddf), sas["coefficient"]
        # Under ML, SAS divides the sum of squares by n, and gls and we by n - p.
        error = res.bse[name] * (1.0 if reml else (res.df_resid / res.nobs) ** 0.5)
        assert -2 * res.llf == pytest.approx(sas["deviance"], abs=1e-4)
        assert res.params[name] == pytest.approx(sas["estimate"], abs=2e-4)
        assert error == pytest.approx(sas["se"], rel=3e-4)
        # Satterthwaite's were printed as whole numbers.
        assert res.df_coef[name] == pytest.approx(sas["df"], abs=0.1 if is_adjusted else 0.5)
