"""A sweep that is resumed keeps the fingerprint and the columns that it began with under an earlier release."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qjax.errors import InputError
from qjax.results.manifest import Manifest, read_manifest
from qjax.results.store import chunk_files
from qjax.studies.model_description import LATER_DEFAULT_MEASURES
from qjax.studies.model_file import beside, names_a_file
from qjax.studies.study import Study, read_study
from qjax.syntax.names import find_name
from qjax.syntax.toml_text import read_toml

StudySource = str | os.PathLike[str] | Mapping[str, Any]


def read_to_resume(source: StudySource, folder: Path) -> Study:
    """What is wrong with the folder, or differs in the study, is left for the writer to refuse."""
    study = read_study(source)
    try:
        stored = read_manifest(folder)
    except InputError:
        return study
    study = _known_as_in(stored, study)
    measures = stored.study.get("measures")
    if stored.fingerprint == study.fingerprint or not isinstance(measures, list) or not chunk_files(folder):
        return study
    before = set(map(str, measures))
    now = study.document["measures"]
    if list(now) == measures or not before <= set(now) <= before | LATER_DEFAULT_MEASURES:
        return study
    content = source if isinstance(source, Mapping) else _content(Path(source).expanduser())
    if any(find_name(key, ["measures"]) and value is not None for key, value in content.items()):
        return study
    as_begun = _known_as_in(stored, read_study({**content, "measures": measures}))
    return replace(as_begun, document=study.document | {"measures": measures})


def _known_as_in(stored: Manifest, study: Study) -> Study:
    return replace(study, fingerprint=stored.fingerprint) if stored.fingerprint == study.bytecode_fingerprint else study


def _content(path: Path) -> dict[str, Any]:
    """The keys of a study file, with the files that it names given by their paths from here."""
    content = read_toml(path)
    for key, value in content.items():
        if find_name(key, ["points"]) or (find_name(key, ["model"]) and names_a_file(value)):
            content[key] = str(beside(path.parent, value))
    return content
