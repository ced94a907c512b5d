"""Sources that are described by an Arrow schema, with any metadata that pandas put in it."""

import re
from collections.abc import Collection, Sequence

import pyarrow as pa

from .arrow import ArrowTableReader, kind_of_type, storage_type
from .base import Reader, Source, Spans
from .columns import BLOCK, CATEGORY, TIMESTAMP, Column
from .indexes import Checksum

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_PERIOD = re.compile(r'period\[(.+)\]|\{"freq": *"(.+)"\}')


class ArrowSchemaSource(Source):
    """A source whose columns an Arrow schema describes: a table in memory, a file or a stream."""

    has_lists = True

    def __init__(self, label: str, name: str, schema: pa.Schema) -> None:
        pandas = schema.pandas_metadata or {}
        noted = {column.get("field_name"): column for column in pandas.get("columns", [])}
        levels = pandas.get("index_columns", [])
        extras = [level for level in levels if isinstance(level, str)]
        super().__init__(
            label, name, schema.names, [*extras, *filter(_UNNAMED_INDEX.fullmatch, schema.names)]
        )
        self.types = dict(zip(schema.names, schema.types, strict=True))
        # Arrow itself restores only those categoricals whose levels are text.
        self._categoricals = _of_type(noted, "categorical")
        self.written_as_text = _of_type(noted, "unicode", "str", "string")
        self.periods = {
            field.name: frequency
            for field in schema
            if not pa.types.is_floating(field.type)
            and (frequency := _frequency(field, noted.get(field.name, {})))
        }
        """The frequency of each column of pandas periods, which are stored as counts."""
        self._levels = [level for level in levels if level not in extras or level in self.types]
        self.has_index = bool(self._levels)

    def kind(self, name: str) -> str:
        kind = CATEGORY if name in self.periods else kind_of_type(self.types[name])
        if kind is None:
            raise self.refusal_of_type(name, self.types[name])
        return CATEGORY if name in self._categoricals else kind

    def is_plain_text(self, name: str) -> bool:
        coded = name in self._categoricals or name in self.periods
        return not (coded or pa.types.is_dictionary(self.types[name]))

    def time_zone(self, name: str) -> str | None:
        return getattr(self.types[name], "tz", None)

    def stored_type(self, name: str) -> object:
        return pa.string() if name in self.periods else self.types[name]

    def block_width(self, name: str) -> int:
        # Lists of no fixed size are as wide as the first that has values.
        lists = storage_type(self.types[name])
        if pa.types.is_fixed_size_list(lists):
            return int(lists.list_size)
        return self.first_width(Column(name, BLOCK))

    def index(self) -> dict[str, Checksum]:
        found = {}
        for j, level in enumerate(self._levels):
            if isinstance(level, str) and kind_of_type(self.types[level]) not in (None, BLOCK):
                name = f"#{j}" if _UNNAMED_INDEX.fullmatch(level) else level
                found[name] = self._checksum(level)
            elif not isinstance(level, str):
                labels = range(level["start"], level["stop"], level["step"])
                if len(labels) == self.rows:  # otherwise it was cut after pandas described it
                    found[str(level.get("name") or f"#{j}")] = Checksum.of_range(labels)
        return found

    def _checksum(self, name: str) -> Checksum:
        kind = self.kind(name)
        pieces = self.read_here(Column(name, kind))
        return sum((Checksum.of(values, kind == TIMESTAMP) for values in pieces), Checksum())


def _of_type(noted: dict[str, dict[str, str]], *types: str) -> Collection[str]:
    return {
        name
        for name, column in noted.items()
        if column.get("pandas_type") in types or column.get("numpy_type") in types
    }


def _frequency(field: pa.Field, noted: dict[str, str]) -> str | None:
    """Return the frequency of a column of pandas periods, or None for any other column.

    Arrow knows the type only if this process has registered it, so the metadata is read too.
    """
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return str(field.type.freq)
    stated = (field.metadata or {}).get(b"ARROW:extension:metadata", b"").decode(errors="replace")
    match = _PERIOD.fullmatch(stated) or _PERIOD.fullmatch(str(noted.get("numpy_type")))
    return match[1] or match[2] if match and pa.types.is_integer(field.type) else None


class ArrowTableSource(ArrowSchemaSource):
    """A table in memory that Arrow can take, such as its own or a Polars DataFrame."""

    in_driver_memory = is_fast_to_read = True

    def __init__(self, label: str, value: object) -> None:
        self._table = pa.table(value)
        super().__init__(label, "", self._table.schema)
        self.rows = len(self._table)

    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader:
        chosen = self._table.select([column.name for column in columns])
        tables = [chosen.slice(span.start, len(span)) for span in spans]
        return ArrowTableReader(tables, columns, self.periods)
