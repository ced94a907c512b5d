"""A formula in version 1 of a saved fit. It is frozen: other keys need another version.

Only the texts are kept, with what was learnt from the data. They are parsed again on opening.
"""

from dataclasses import replace

from ..formula.binding import ParsedFormula
from ..formula.families import Family
from ..formula.spec import Spec
from ..options import FamilyOptions, JsonObject


def encode(spec: Spec) -> JsonObject:
    """Return the spec of a formula as plain values."""

    def written(wanted: str) -> list[str]:
        return [text for option, text in spec.texts if option == wanted]

    return {
        "formula": spec.formula,
        "dot": spec.dot,
        **{option: next(iter(written(option)), None) for option in ("where", "weights", "offset")},
        "family": spec.family.name,
        "link": spec.family.link,
        "power": spec.family.power if spec.family.name == "tweedie" else None,
        "cluster": written("cluster"),
        "kinds": dict(spec.kinds),
        "blocks": dict(spec.blocks),
        "learnt": dict(spec.learnt),
        "levels": dict(spec.levels),
        "csv_options": spec.csv_options,
    }


def decode(stored: JsonObject) -> Spec:
    """Return the spec that `encode` described."""
    parsed = ParsedFormula(stored["formula"], stored["where"])
    names = [*stored["kinds"]]
    for option in ("weights", "offset"):
        parsed.add(option, stored[option], names)
    if not stored["penalty"]:  # some files hold a penalty path's column of folds under "cluster"
        for text in stored["cluster"]:
            parsed.add("cluster", text, names)
    if parsed.formula.has_dot:
        parsed.expand_dot(stored["dot"])
    kind = FamilyOptions(family=stored["family"], link=stored["link"], power=stored["power"])
    blocks = {name: tuple(labels) for name, labels in stored["blocks"].items()}
    spec = replace(
        parsed.spec(stored["kinds"], blocks, Family.of(kind.family, kind.link, kind.power)),
        learnt={text: tuple(map(float, own)) for text, own in stored["learnt"].items()},
        levels={text: tuple(map(str, own)) for text, own in stored["levels"].items()},
        csv_options=stored["csv_options"],
    )
    for root in spec.predictors:
        if unlearnt := spec.unlearnt(root):
            raise ValueError(f"it lacks the constants of {unlearnt[0].text}")
    return spec
