"""What the package reads from the text of a CSV file."""

import pandas as pd

from .designs import dummies, opened, rows_of


def read(tmp_path, content, **options):
    path = tmp_path / "t.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    design = opened(path, "y", **options)
    return pd.DataFrame(rows_of(design), columns=[*design.encoding.feature_names, "y"])


def assert_reads(tmp_path, content, frame, **options):
    if "day" in frame:
        frame = frame.assign(day=(frame.day - pd.Timestamp(0)).dt.total_seconds())
    expected = dummies(frame).reset_index(drop=True)
    pd.testing.assert_frame_equal(read(tmp_path, content, **options), expected, check_exact=True)
