"""What is built in: the models, and the catalogue of processes."""

from qjax.distributions import ARRIVALS, MAP, PH, SERVICES
from qjax.errors import unknown_name
from qjax.models import BUILT_IN


def list_models() -> list[str]:
    """The names of the built-in models. `get_model` gives each one's description and parameters.

    Example:
        >>> "mmc" in qjax.list_models()
        True
    """
    return list(BUILT_IN)


def get_process(name: str) -> MAP | PH:
    """The arrival process (ERA, EXA, HEA, MNA, MPA) or the service time (ERS, EXS, HES) of this name, with rate 1.

    Example:
        >>> float(qjax.get_process("ERS").scv)
        0.5
    """
    catalogue: dict[str, MAP | PH] = {**ARRIVALS, **SERVICES}
    key = str(name).strip().upper()
    if key not in catalogue:
        raise unknown_name("process", key, catalogue)
    return catalogue[key]
