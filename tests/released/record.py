"""Makes data/. Run it with the first release (commit 4d98edc) installed, and never with a later one."""

import json
import pickle

from released_studies import DATA, FINGERPRINTED, SWEEPS, results

import qjax
from qjax.models import BUILT_IN
from qjax.studies.fingerprint import digest
from qjax.studies.study import read_study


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

record = {
    "attributes": {name: [key for key in dir(made[name]) if key[0] != "_"] for name in made if name != "processes"},
    "models": {name: described(model) for name, model in BUILT_IN.items()},
    "fingerprints": {name: read_study(study).fingerprint for name, study in FINGERPRINTED.items()},
}
lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
(DATA / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
