"""Names as people type them: in another letter case, with stray spaces, or in Greek."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from qjax.errors import InputError, unknown_name
from qjax.limits import MAX_NAME_LENGTH
from qjax.syntax.text import without_invisible

_GREEK = str.maketrans(
    {
        "α": "alpha",
        "β": "beta",
        "γ": "gamma",
        "δ": "delta",
        "ε": "epsilon",
        "η": "eta",
        "θ": "theta",
        "κ": "kappa",
        "λ": "lam",
        "μ": "mu",
        "ν": "nu",
        "ξ": "xi",
        "π": "pi",
        "ρ": "rho",
        "σ": "sigma",
        "τ": "tau",
        "φ": "phi",
        "ω": "omega",
    }
)


def spell_out(name: str) -> str:
    """`λ₁` becomes `lam1`."""
    return unicodedata.normalize("NFKC", without_invisible(name)).strip().translate(_GREEK)


def _loose(name: str) -> str:
    letters = spell_out(spell_out(name).lower()).replace("lambda", "lam")
    return "".join(letter for letter in letters if letter not in " _-")


def find_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` stands for. An exact match wins, so `N` and `n` stay apart."""
    known = list(known)
    for spelling in (name.strip(), spell_out(name)):
        if spelling in known:
            return spelling
    loose = _loose(name)
    matches = list(dict.fromkeys(candidate for candidate in known if _loose(candidate) == loose))
    if len(matches) > 1:
        raise InputError(f"{name!r} could mean {' or '.join(map(repr, matches))}. Write it exactly.")
    return matches[0] if matches else None


def resolve_name(what: str, name: object, known: Iterable[str]) -> str:
    """Like `find_name`, but an unknown name is an error that suggests the nearest."""
    known = list(known)
    if not isinstance(name, str):
        raise InputError(f"Expected the name of a {what}, in quotes; got {name!r:.60}.")
    found = find_name(name, known)
    if found is None:
        raise unknown_name(what, spell_out(name)[:MAX_NAME_LENGTH], known)
    return found


def resolve_keys(table: object, known: Iterable[str], what: str = "key") -> dict[str, Any]:
    """A table with each key replaced by the known name that it stands for."""
    known = list(known)
    resolved: dict[str, Any] = {}
    for key, value in as_table(table).items():
        name = resolve_name(what, key, known)
        if name in resolved:
            raise InputError(f"{name!r} is given twice, the second time as {key!r}.")
        resolved[name] = value
    return resolved


def as_table(table: object) -> Mapping[str, Any]:
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise InputError(f"Expected a table of name = value; got {table!r:.60}.")
    return table


def new_name(name: str) -> str:
    """The spelling under which a name of the user's own is kept."""
    spelled = spell_out(name)
    if not spelled.isidentifier() or len(spelled) > MAX_NAME_LENGTH:
        raise InputError(f"{name!r:.60} cannot be a name. Use letters, digits and _, and start with a letter.")
    return spelled
