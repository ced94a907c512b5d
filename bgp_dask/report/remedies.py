"""Spelling the settings that a message suggests as command-line flags, or as a request's fields."""

import json
import shlex

from ..messages import Message, spelt


def in_flags(message: str | Exception) -> str:
    """Return the text of a message, error or warning, with settings such as `--missing drop`."""
    return spelt(message_of(message), _as_flag)


def in_fields(message: str | Exception) -> str:
    """Return the text of a message, error or warning, with settings such as `"missing": "drop"`."""
    return spelt(message_of(message), lambda name, value: f'"{name}": {_json(value)}')


def message_of(error: str | Exception) -> str:
    """Return an error's or a warning's text with its parts, which `str(error)` would lose."""
    first = next(iter(getattr(error, "args", [error])), None)
    return first if isinstance(first, Message) and first == str(error) else str(error)


def _as_flag(name: str, value: object) -> str:
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    if isinstance(value, list | tuple):
        value = ",".join(map(_csv_cell, value))
    return f"--{name} {_shell_quoted(_json(value) if isinstance(value, dict) else str(value))}"


def _shell_quoted(text: str) -> str:
    # shlex's way with a single quote is hard to read, so use double quotes where they are safe.
    return f'"{text}"' if "'" in text and set(text).isdisjoint('"$`\\!') else shlex.quote(text)


def _csv_cell(value: object) -> str:
    text = str(value)
    return '"' + text.replace('"', '""') + '"' if '"' in text or "," in text else text


def _json(value: object) -> str:
    """Return JSON for any value, since a failure here would hide the error that is being shown."""
    return json.dumps(
        value, ensure_ascii=False, default=lambda v: getattr(v, "tolist", v.__str__)()
    )
