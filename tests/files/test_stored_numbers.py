"""Numbers are numbers in any stored type."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from eqsolve.models.files.table import Table
from eqsolve.models.survival.rows import RowOptions, Rows
from support import COLUMNS, close, content, days_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().head(60).round(2)
TIMES = ["time", "switch_time", "progression_time", "censor_time"]


def as_decimals(cells):
    return cells.map(lambda value: None if pd.isna(value) else Decimal(f"{value:.10f}"))


@pytest.mark.parametrize("stored", ["objects", "arrow", "parquet"])
def test_decimals(stored, tmp_path):
    coded = FRAME.assign(arm=(FRAME["arm"] == "control") * 1, switch_time=FRAME["switch_time"].fillna(999.9))
    frame = coded.select_dtypes("number").apply(as_decimals).assign(lines=FRAME["lines"])
    options = COLUMNS | {"control": 1, "no_switch": 999.9, "subset": {"male": [0, 1]}}
    if stored == "arrow":
        frame = pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)
    frame.to_parquet(path := tmp_path / "trial.parquet")
    trial = models.Trial.read(path, **options) if stored == "parquet" else models.Trial(frame, **options)
    close(content(trial), content(trial_of(FRAME)), 0)


def test_long_decimal_ids_stay_apart():
    ids = [Decimal(10**20 + k) for k in range(60)]
    assert trial_of(FRAME.assign(id=ids), id="id").n == 60


def in_months():
    """With switches at progression, at the patient's own end, and at other patients' ends."""
    frame = FRAME.assign(switch_time=FRAME["progression_time"], censor_time=FRAME["time"])
    frame.loc[:1, ["switch_time", "progression_time"]] = frame.loc[:1, ["time", "time"]].to_numpy()
    frame.loc[frame["time"].nlargest(5).index, ["switch_time", "progression_time"]] = frame["time"].min()
    return frame.assign(**{name: frame[name] / 30.4375 for name in TIMES})


def ranks(trial):
    times = [trial.time, trial.switches[:, 0], trial.progression, trial.cut_off]
    return np.unique(np.concatenate(times), return_inverse=True)[1]


@pytest.mark.parametrize("single", TIMES)
@pytest.mark.parametrize("stored", ["frame", "dta", "parquet"])
def test_single_precision_beside_double_keeps_every_tie(single, stored, tmp_path):
    double, options = in_months(), COLUMNS | {"censor_time": "censor_time"}
    frame, path = double.astype({single: "float32"}), tmp_path / f"trial.{stored}"
    {"dta": frame.to_stata, "parquet": frame.to_parquet, "frame": str}[stored](path)
    trial = models.Trial(frame, **options) if stored == "frame" else models.Trial.read(path, **options)
    close(ranks(trial), ranks(models.Trial(double, **options)), 0)
    close(trial.columns.times("switch_time"), trial.switches[:, 0], 0)


def test_doubles_that_differ_slightly_still_differ():
    frame = in_months()
    with pytest.raises(eq.DataError, match="after the end of follow-up"):
        trial_of(frame.assign(switch_time=frame["switch_time"] * (1 + 1e-9)))


def test_single_precision_reads_as_it_was_typed():
    frame = FRAME.assign(dose=0.1, switch_time=FRAME["switch_time"].fillna(999.9))
    single = frame.astype({"dose": "Float32", "age": "float32", "switch_time": "float32"})
    close(content(trial_of(single, no_switch=999.9, subset={"dose": 0.1})), content(trial_of(FRAME)), 0)


def test_single_starts_meet_double_stops():
    frame = pd.DataFrame(
        {"id": 1, "start": np.float32([0, 1 / 3, 2 / 3]), "time": [1 / 3, 2 / 3, 1], "event": [0, 0, 1]}
    )
    rows = Rows.read(Table.of(frame), RowOptions("time", start="start", id="id"))
    close(rows.start[1:], rows.stop[:-1], 0)


@pytest.mark.parametrize("mark", [None, ","])
def test_a_workbooks_number_has_no_decimal_mark(mark, tmp_path):
    frame = FRAME.head(4).assign(arm=["control", "drug"] * 2, event=1, time=[1.234, "2,5", 3.5, "4,25"])
    frame.to_excel(path := tmp_path / "trial.xlsx", index=False)
    close(models.Trial.read(path, decimal=mark).time, [1.234, 2.5, 3.5, 4.25], 0)
