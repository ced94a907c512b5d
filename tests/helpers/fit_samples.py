"""`python -m tests.helpers.fit_samples` adds a sample for each kind of fit that has none yet.

A sample that exists stands for files that users have, so it is never made again.
"""

import json
import warnings

import numpy as np
import pandas as pd

from .fits import KINDS, data_for, fitted, rows
from .inputs import SAMPLES

FOLDER = SAMPLES / "fits" / "version-1"


def answers(fit, kind):
    data = data_for(kind, pd.read_csv(FOLDER / "rows.csv", parse_dates=["day"]))
    found = fit.to_dict() | {"predictions": np.nan_to_num(fit.predict(data), nan=-999).tolist()}
    return json.loads(json.dumps(found))


def add_missing():
    if not FOLDER.exists():
        FOLDER.mkdir()
        rows().query("year > 2005").head(12).to_csv(FOLDER / "rows.csv", index=False)
    for kind in (kind for kind in KINDS if not (FOLDER / f"{kind}.fit").exists()):
        fitted(kind).save(FOLDER / f"{kind}.fit")
        (FOLDER / f"{kind}.json").write_text(json.dumps(answers(fitted(kind), kind)) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    add_missing()
