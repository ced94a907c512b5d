"""Messages name an option as Python does, as in missing="drop". Other front doors respell it."""

import ast
import json
import re
import shlex
from collections.abc import Callable
from dataclasses import fields

from .. import options

_DECLARED = {
    each.name
    for record in vars(options).values()
    if isinstance(record, type) and issubclass(record, options.Options)
    for each in fields(record)
}
_NAMES = "|".join(sorted(_DECLARED | {"overwrite"}))
_TEXT = r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'"""
_SCALAR = rf"{_TEXT}|True|False|None|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_LIST = rf"\[(?:(?:{_SCALAR})(?:, )?)*\]"
_VALUE = rf"{_SCALAR}|{_LIST}|\{{(?:(?:{_TEXT}): (?:{_SCALAR}|{_LIST})(?:, )?)*\}}"
# It stands between words, so a folder such as lake/seed=1/ is not one. Quoted text is the user's.
_SETTING = re.compile(
    rf"(?<![^\s(])(?:({_NAMES})=({_VALUE})(?=[,.:;)]*(?:\s|$))|{_TEXT})",
)


def in_flags(message: str) -> str:
    return _respelt(message, _flag)


def in_fields(message: str) -> str:
    return _respelt(message, lambda name, value: f'"{name}": {_json(value)}')


def _respelt(message: str, spelling: Callable[[str, object], str]) -> str:
    def one(found: re.Match[str]) -> str:
        try:
            return spelling(found[1], ast.literal_eval(found[2])) if found[1] else found[0]
        except (SyntaxError, ValueError):
            return found[0]

    return _SETTING.sub(one, message)


def _flag(name: str, value: object) -> str:
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    if isinstance(value, list):
        value = ",".join(map(_cell, value))
    return f"--{name} {_quoted(_json(value) if isinstance(value, dict) else str(value))}"


def _quoted(text: str) -> str:
    """shlex's way with a single quote is hard to read, so use double quotes where they are safe."""
    return f'"{text}"' if "'" in text and not re.search(r'["$`\\!]', text) else shlex.quote(text)


def _cell(value: object) -> str:
    text = str(value)
    return '"' + text.replace('"', '""') + '"' if re.search('[",]', text) else text


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
