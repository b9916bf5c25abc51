"""Columns of results as the bytes of one Parquet file.

Arrow arrays are built from raw buffers, because `pyarrow.array` imports pandas, which a sweep does not need.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qjax import status

Columns = Mapping[str, np.ndarray]


def encode(columns: Columns, axes: Collection[str]) -> pa.Buffer:
    """A Parquet file of the columns, with status codes as text. `axes` names the columns whose values repeat."""
    arrays = {
        name: _coded_text(values, status.NAMES) if name == "status" else _arrow_array(np.asarray(values))
        for name, values in columns.items()
    }
    repeating = [name for name, array in arrays.items() if name in axes or pa.types.is_dictionary(array.type)]
    sink = pa.BufferOutputStream()
    # Measures hardly repeat or compress: Parquet's default encodings cost ten times the CPU and save no space.
    pq.write_table(
        pa.Table.from_arrays(list(arrays.values()), names=list(arrays)),
        sink,
        compression="none",
        use_dictionary=repeating,
        column_encoding={"point": "DELTA_BINARY_PACKED"},
        write_statistics=["point", *repeating],
        store_schema=False,  # so that coded text is read back as plain strings
    )
    return sink.getvalue()


def open_chunk(content: bytes | pa.Buffer) -> pq.ParquetFile:
    return pq.ParquetFile(pa.BufferReader(content))


def count_statuses(content: bytes | pa.Buffer) -> Counter[str]:
    """How many rows of an encoded chunk have each status."""
    chunk = pq.ParquetFile(pa.BufferReader(content), read_dictionary=["status"])
    counts: Counter[str] = Counter()
    for piece in chunk.read(["status"], use_threads=False).column(0).chunks:
        codes = np.frombuffer(piece.indices.buffers()[1], np.int32, len(piece), 4 * piece.offset)
        counts.update(dict(zip(piece.dictionary.to_pylist(), np.bincount(codes).tolist(), strict=False)))
    return +counts


def _arrow_array(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "OUT":
        texts = values.tolist()
        code_of = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        return _coded_text(np.fromiter(map(code_of.__getitem__, texts), np.int32), [str(text) for text in code_of])
    raw = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(raw)])


def _coded_text(codes: np.ndarray, texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    dictionary = pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))
    return pa.DictionaryArray.from_arrays(_arrow_array(np.asarray(codes, np.int32)), dictionary)
