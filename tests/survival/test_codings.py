"""Cox, Aalen and the curves take what a Trial takes, and give R's curves at the edges."""

import numpy as np
import pandas as pd
import pytest
from support import close, days_frame

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame()
START = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["id"] % 9, "D")
END = START + pd.to_timedelta(FRAME["time"] - 1, "D")
CODINGS = {
    "R's status": (FRAME.assign(event=FRAME["event"] + 1), {"event_value": 2}),
    "words": (FRAME.assign(event=np.where(FRAME["event"], "Dead", "Alive")), {"event_value": "dead"}),
    "censoring": (FRAME.assign(lost=2 - 2 * FRAME["event"]), {"censored": "lost"}),
    "ADaM": (FRAME.assign(CNSR=1 - FRAME["event"]).drop(columns="event").rename(columns={"time": "AVAL"}), {}),
    "dates": (FRAME.assign(time=END.dt.strftime("%d/%m/%Y"), day1=START), {"origin": "day1", "date_order": "dmy"}),
}
MODELS = {
    "cox": lambda frame, **options: models.cox(frame, ["arm", "age"], **options).summary(),
    "aalen": lambda frame, **options: models.aalen(frame, ["arm", "age"], **options).summary(),
    "curve": lambda frame, **options: models.kaplan_meier(frame, times=[300, 600], **options),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_coding_gives_one_answer(model):
    wanted = model(FRAME)
    for frame, options in CODINGS.values():
        close(model(frame, **options), wanted, 1e-12)


# From R's summary(survfit(Surv(time, event) ~ 1), times). Its standard error is NaN where survival is 0.
@pytest.mark.parametrize(
    ("time", "event", "survival", "se"),
    [
        ([3, 5, 8], [0, 0, 0], [1, 1, 1], [0, 0, 0]),
        ([5], [1], [1, 0, 0], [0, 0, 0]),
        ([8], [0], [1, 1, 1], [0, 0, 0]),
        ([2, 5, 5, 7], [1, 1, 1, 1], [0.75, 0.25, 0], [0.2165063509, 0.2165063509, 0]),
    ],
    ids=["no events", "one death", "one survivor", "no censoring"],
)
def test_curves_at_the_edges(time, event, survival, se):
    frame = pd.DataFrame({"time": time, "event": event})
    curve = models.kaplan_meier(frame, times=[2, 5, 8])
    close([curve["survival"], curve["se"]], [survival, se], atol=1e-12)
    assert (curve["lower"] <= curve["survival"]).all()
    assert (curve["survival"] <= curve["upper"]).all()
    causes = frame.assign(event=pd.Categorical(event, [0, 1]))
    close(models.aalen_johansen(causes, times=[2, 5, 8])["1"]["incidence"], 1 - np.array(survival), atol=1e-12)
    assert len(models.kaplan_meier(frame)) == len(set(time))
