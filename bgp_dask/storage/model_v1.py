"""A formula in version 1 of a saved fit. It is frozen: other keys need another version.

Only the texts are kept, with what was learnt from the data. They are parsed again on opening.
"""

from dataclasses import replace

from ..estimators.glm.families import Family
from ..formula.binding import parsed_again
from ..formula.spec import Model
from ..options import FamilyOptions, JsonObject


def encode(model: Model) -> JsonObject:
    def written(option: str) -> list[str]:
        return [text for what, text in model.texts if what == option]

    return {
        "formula": model.formula,
        "dot": model.dot,
        **{option: next(iter(written(option)), None) for option in ("where", "weights", "offset")},
        "family": model.family.name,
        "link": model.family.link,
        "power": model.family.power if model.family.name == "tweedie" else None,
        "cluster": written("cluster"),
        "kinds": dict(model.kinds),
        "blocks": dict(model.blocks),
        "learnt": dict(model.learnt),
        "levels": dict(model.levels),
    }


def decode(stored: JsonObject) -> Model:
    given = [(option, stored[option]) for option in ("weights", "offset")]
    given += [("cluster", text) for text in stored["cluster"]]
    kind = FamilyOptions(family=stored["family"], link=stored["link"], power=stored["power"])
    family = Family.of(kind.family, kind.link, kind.power)
    texts = [each for each in (*given, ("where", stored["where"])) if each[1] is not None]
    blocks = {name: tuple(labels) for name, labels in stored["blocks"].items()}
    model = replace(
        parsed_again(
            stored["formula"], tuple(stored["dot"]), texts, stored["kinds"], blocks, family
        ),
        learnt={text: tuple(map(float, own)) for text, own in stored["learnt"].items()},
        levels={text: tuple(map(str, own)) for text, own in stored["levels"].items()},
    )
    for node in (node for root in model.predictors for node in model.unlearnt(root)):
        raise ValueError(f"it lacks the constants of {node.text}")
    return model
