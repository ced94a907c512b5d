"""What is recorded from each release.

Each has the whole of its interface recorded, but only the cases and samples that the earlier ones
lack. To add a release, list it here and run `record.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

from . import cases, model_cases, samples


class Release(NamedTuple):
    """The cases and samples that one release added."""

    cases: dict
    closeness: Callable
    service_answers: Callable
    samples: dict
    jobs: dict
    unfinished_jobs: dict


RELEASES = {
    "a627d2c": Release(
        cases.CASES,
        cases.closeness,
        cases.service_answers,
        samples.SKETCH_SAMPLES,
        samples.SKETCH_JOBS,
        {},
    ),
    "0761d33": Release(
        model_cases.CASES,
        model_cases.closeness,
        model_cases.service_answers,
        samples.MODEL_SAMPLES,
        samples.MODEL_JOBS,
        model_cases.UNFINISHED_JOBS,
    ),
}
