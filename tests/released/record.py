"""Makes data/. Run it with the first release (commit 4d98edc) installed, and never with a later one."""

import json
import pickle

from released_studies import DATA, FINGERPRINTED, SWEEPS, flags, results, signature

import qjax
from qjax.models import BUILT_IN
from qjax.studies.fingerprint import digest
from qjax.studies.study import read_study


def methods(value):
    names = [name for name in dir(value) if not name.startswith("_")] if isinstance(value, type) else []
    return {name: signature(getattr(value, name)) if callable(getattr(value, name)) else None for name in names}


def described(model):
    measures = {name: offer.default for name, offer in model.offers.items()}
    return {
        "parameters": list(model.parameters),
        "measures": " ".join(measures),
        "defaults": " ".join(filter(measures.get, measures)),
        "digest": digest(model),
    }


for name, study in SWEEPS.items():
    qjax.sweep(study, DATA / name, chunk_size=3, overwrite=True, progress=False)
    (DATA / name / ".lock").unlink(missing_ok=True)
for name, result in (made := results()).items():
    (DATA / f"{name}.pickle").write_bytes(pickle.dumps(result))

public = {name: getattr(qjax, name) for name in qjax.__all__ if name not in ("__version__", "InputError", "ModelError")}
record = {
    "names": qjax.__all__,
    "signatures": {name: signature(value) for name, value in public.items()},
    "methods": {name: methods(public[name]) for name in ("Solution", "PH", "MAP", "MMAP", "Status")},
    "attributes": {name: [key for key in dir(made[name]) if key[0] != "_"] for name in made if name != "processes"},
    "flags": flags(),
    "models": {name: described(model) for name, model in BUILT_IN.items()},
    "fingerprints": {name: read_study(study).fingerprint for name, study in FINGERPRINTED.items()},
}
lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
(DATA / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
