"""The named processes of Sreenivasan's thesis (2012, sections 4.3 and 5.4), each scaled to rate 1."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TypeVar

from qjax.distributions.arrival_processes import MAP, MMAP
from qjax.distributions.batch_arrivals import BMAP
from qjax.distributions.phase_type import PH
from qjax.errors import InputError, unknown_name

# The thesis prints entry (1, 2) as -2 for MPA; its row sums to 0 only with +2.
_CORRELATED_D0 = [[-2, 2, 0], [0, -2, 0], [0, 0, -450.5]]

ARRIVALS: Mapping[str, MAP] = MappingProxyType(
    {
        "ERA": MAP.renewal(PH.erlang(5)),
        "EXA": MAP.poisson(),
        "HEA": MAP.renewal(PH.hyperexponential([0.9, 0.1], [10, 1])).rescaled(1),
        "MNA": MAP(_CORRELATED_D0, [[0, 0, 0], [0.02, 0, 1.98], [445.995, 0, 4.505]]).rescaled(1),
        "MPA": MAP(_CORRELATED_D0, [[0, 0, 0], [1.98, 0, 0.02], [4.505, 0, 445.995]]).rescaled(1),
    }
)
SERVICES: Mapping[str, PH] = MappingProxyType(
    {
        "ERS": PH.erlang(2),
        "EXS": PH.exponential(),
        "HES": PH.hyperexponential([0.9, 0.1], [1.9, 0.19]),
    }
)

_Entry = TypeVar("_Entry", MAP, PH)


def _look_up(what: str, name: str, catalogue: Mapping[str, _Entry]) -> _Entry:
    key = name.strip().upper()
    if key not in catalogue:
        raise unknown_name(what, key, catalogue)
    return catalogue[key]


def as_arrivals(value: object) -> MAP | MMAP | BMAP:
    """The arrival process that a catalogue name, a MAP, an MMAP or a PH (a renewal process) stands for."""
    if isinstance(value, str):
        return _look_up("arrival process", value, ARRIVALS)
    if isinstance(value, PH):
        return MAP.renewal(value)
    if isinstance(value, MAP | MMAP | BMAP):
        return value
    raise InputError(
        f"Arrivals must be a qjax.MAP, MMAP, BMAP or PH, or one of {', '.join(ARRIVALS)}; got {value!r:.80}."
    )


def as_service(value: object) -> PH:
    """The service time that a catalogue name or a PH stands for."""
    if isinstance(value, str):
        return _look_up("service time", value, SERVICES)
    if isinstance(value, PH):
        return value
    raise InputError(f"A service time must be a qjax.PH or one of {', '.join(SERVICES)}; got {value!r:.80}.")
