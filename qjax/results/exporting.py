"""A results folder as one CSV or Parquet file, written a chunk at a time."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from qjax.errors import InputError
from qjax.results.atomic import atomic_write
from qjax.results.store import StoredSweep, check_destination

# What a spreadsheet would run as a formula, or turn into a number, a date or a time, even between quotes.
_NOT_KEPT_AS_TEXT = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]|\s*\.?\d[\d\s.,:/%eE+-]*$")


def export(folder: Path, path: Path, overwrite: bool = False) -> int:
    """Write the stored rows to `path`, in the format that its ending names, and return how many there are."""
    stored = StoredSweep(folder)
    write = {".csv": _write_csv, ".parquet": _write_parquet}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"Cannot export to {path}: the name must end in .csv or .parquet.")
    check_destination(path, overwrite)
    schema = stored.schema()
    with atomic_write(path) as stream:
        return write(stored, schema, stream)


def _write_parquet(stored: StoredSweep, schema: pa.Schema, stream: BinaryIO) -> int:
    rows = 0
    repeating = [*(stored.manifest.grid or ()), *_text_columns(schema)]
    with pq.ParquetWriter(stream, schema, compression="zstd", use_dictionary=repeating) as writer:
        for table in stored.tables():
            writer.write_table(table)
            rows += len(table)
    return rows


def _write_csv(stored: StoredSweep, schema: pa.Schema, stream: BinaryIO) -> int:
    if not _is_ascii(stored, schema):
        stream.write(codecs.BOM_UTF8)  # without the mark, Excel assumes a Windows code page
    names = [_as_text(name) for name in schema.names]
    stream.write(",".join(map(_header_cell, names)).encode() + b"\n")
    rows = 0
    for table in stored.tables():
        cells = pa.table([_for_spreadsheet(column.combine_chunks()) for column in table.columns], names=names)
        pyarrow.csv.write_csv(cells, stream, pyarrow.csv.WriteOptions(include_header=False))
        rows += len(table)
    return rows


def _text_columns(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if pa.types.is_string(field.type)]


def _is_ascii(stored: StoredSweep, schema: pa.Schema) -> bool:
    labels = [name for name in _text_columns(schema) if name != "status"]
    tables = stored.tables(labels, warn=False) if labels else ()
    return "".join(schema.names).isascii() and all(
        pc.all(pc.string_is_ascii(column)).as_py() for table in tables for column in table.columns
    )


def _header_cell(name: str) -> str:
    return name if re.fullmatch(r"[\w().]+", name) else '"' + name.replace('"', '""') + '"'


def _as_text(text: str) -> str:
    return "'" + text if _NOT_KEPT_AS_TEXT.match(text) else text


def _for_spreadsheet(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_string(column.type):
        coded = column.dictionary_encode()
        return pa.array([_as_text(text) for text in coded.dictionary.to_pylist()]).take(coded.indices)
    return column
