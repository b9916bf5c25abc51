"""A results folder, read chunk by chunk.

A chunk's checksum is part of its file name, so one rename commits both, and there is no journal to keep in step.
"""

import os
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from qjax.errors import InputError, unknown_name
from qjax.results.manifest import MANIFEST_NAME, Manifest, read_manifest
from qjax.results.parquet import open_chunk

_CHUNK_NAME = re.compile(r"part-([0-9]+)-[0-9a-f]{8}\.parquet")


def as_folder(folder: str | os.PathLike[str]) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"Expected the path of a results folder; got {folder!r:.60}.")
    return Path(folder).expanduser()


def chunk_name(manifest: Manifest, chunk: int, content: bytes | pa.Buffer) -> str:
    # The prefix ties the content to its study and its place, so a file from elsewhere does not pass.
    checksum = zlib.crc32(content, zlib.crc32(f"{manifest.fingerprint}:{manifest.chunk_size}:{chunk}:".encode()))
    digits = max(6, len(str(manifest.chunk_count)))
    return f"part-{chunk:0{digits}d}-{checksum:08x}.parquet"


def chunk_files(folder: Path) -> list[tuple[int, Path]]:
    """The number and path of every file named like a chunk, in point order."""
    matches = map(_CHUNK_NAME.fullmatch, os.listdir(folder))
    return sorted((int(match[1]), folder / match[0]) for match in matches if match)


def check_chunks(folder: Path, manifest: Manifest) -> Iterator[tuple[int, Path, bytes | None]]:
    """Each chunk file with its content, which is None if the file is damaged or repeats a chunk."""
    last_sound = None
    for chunk, path in chunk_files(folder):
        try:
            content = path.read_bytes()
        except FileNotFoundError:  # a running sweep has just removed it
            continue
        if chunk != last_sound and path.name == chunk_name(manifest, chunk, content):
            last_sound = chunk
            yield chunk, path, content
        else:
            yield chunk, path, None


class StoredSweep:
    """The results in a folder, which a sweep may still be writing."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = as_folder(folder)
        self.manifest = read_manifest(self.folder)

    def schema(self) -> pa.Schema:
        for _, _, content in check_chunks(self.folder, self.manifest):
            if content is not None:
                return open_chunk(content).schema_arrow
        raise InputError(f"The sweep in {self.folder} is incomplete and has no results yet. Run it again to resume.")

    def tables(self, columns: Sequence[str] | None = None, warn: bool = True) -> Iterator[pa.Table]:
        """One table for each sound chunk, in point order, and then a warning if points are missing."""
        rows = damaged = 0
        for _, _, content in check_chunks(self.folder, self.manifest):
            if content is None:
                damaged += 1
                continue
            chunk = open_chunk(content)
            for name in columns or ():
                if name not in chunk.schema_arrow.names:
                    raise unknown_name("column", name, chunk.schema_arrow.names)
            rows += chunk.metadata.num_rows
            yield chunk.read(columns)
        if warn and rows < self.manifest.points:
            left_out = f" Damaged files left out: {damaged}." if damaged else ""
            warnings.warn(
                f"The sweep in {self.folder} is incomplete: it has {rows:,} of {self.manifest.points:,} points."
                f"{left_out} Run the same sweep again to finish it.",
                stacklevel=3,
            )


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse to write an export or a picture where it would replace a file, or spoil a results folder."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if (path.parent / MANIFEST_NAME).exists():
        raise InputError(
            f"{path} is inside a results folder, which Parquet readers could then not open. Go outside it."
        )
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")
