"""The weighting methods in blocks, as a large trial has them."""

import jax.numpy as jnp
import numpy as np
import pytest
from eqsolve.models.survival.risk_sets import weight_matrix
from eqsolve.models.survival.risk_sets.matrix_blocks import Blocks
from eqsolve.models.survival.risk_sets.quantiles import Cells, log_quantiles
from eqsolve.models.switching.methods.weighting.ratios import weighted_rows
from support import close, prompt_frame, prompt_trial

import eqsolve as eq
from eqsolve import models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
TRIAL = prompt_trial(prompt_frame())


@pytest.mark.parametrize(("method", "options"), [("ipcw-cox", {"truncate": 0.02}), ("msm", {}), ("ipcw-reset", {})])
def test_blocks_change_nothing(method, options, monkeypatch):
    def figures():
        fit = models.hazard_ratio(TRIAL, method, ["age", "refractory"], "site", **options)
        curve = models.adjusted_survival(fit, 300).loc["survival"] if options else fit.survival([300])
        return fit, np.concatenate([[fit.hr, fit.se, *fit.checks.values()], np.ravel(curve), fit.adjusted()["weight"]])

    _, wanted = figures()
    monkeypatch.setattr(weight_matrix, "SMALL_CELLS", 0)
    monkeypatch.setattr(weight_matrix, "_BLOCKS_KEPT_ON_A_CPU", 0)
    monkeypatch.setattr(weighted_rows, "_CELLS_AT_ONCE", 5000)
    with eq.memory_budget(0.2):
        fit, found = figures()
        assert len(fit.record.weighting.data.rows_by_time.blocks().unit) > 5
    close(found, wanted, 1e-7)


def test_a_data_set_of_too_many_rows_is_refused_alone(monkeypatch):
    monkeypatch.setattr(weighted_rows, "_MOST_ROWS", 1000)
    fit = models.hazard_ratio(TRIAL, "ipcw-reset", ["age", "refractory"], "site")
    with pytest.raises(eq.DataError, match="past the limit of 1,000"):
        fit.adjusted()
    assert set(fit.own_tables()) == {"survival", "switch_models"}
    assert "no file of adjusted data" in fit.warnings[-1]


@pytest.mark.parametrize("digits", [1, 15])
def test_quantiles_by_passes_over_the_blocks(digits):
    def quantiles(share, data, w):
        def cells_of(unit, real):
            return Cells(data["values"][unit], (real * w[unit])[:, None] * data["counted"][unit], data["group"][unit])

        return jnp.exp(log_quantiles(Blocks.of(len(w), 40), cells_of, share))

    random = np.random.default_rng(digits)
    values = random.standard_cauchy((101, 40)).clip(-200, 200).round(digits)
    counted = random.random((101, 40)) < 0.7
    group = random.integers(2, size=(101, 1))
    counts = random.integers(3, size=101)
    for share in (0.0, 0.5, 0.9873, 1.0):
        with eq.memory_budget(0.05):
            found = eq.evaluate(
                quantiles, {"values": values, "counted": counted, "group": group}, share, weights=counts
            )
        each = [np.repeat(np.exp(values).ravel(), (counts[:, None] * counted * (group == k)).ravel()) for k in (0, 1)]
        close(found, [np.quantile(one, share) for one in each], 1e-11)
