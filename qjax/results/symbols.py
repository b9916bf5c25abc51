"""Names of parameters as a paper prints them: `mu1` is μ with the subscript 1."""

import re
import unicodedata

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_GREEK_COMMANDS = {name: rf"\{name}" for name in _GREEK.split()} | {"lam": r"\lambda"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
# The letters, each with its command in LaTeX. Unicode spells lambda without its b.
LETTERS = {unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('mb', 'm')}"): rf"\{name}" for name in _GREEK.split()}
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SIGNS = (
    "≤leq ≥geq ⩽leq ⩾geq ≠neq ≈approx ≃simeq ∼sim ≡equiv ∝propto ≪ll ≫gg ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∗ast ∘circ "
    "∞infty ∂partial ∇nabla ∑sum ∏prod ∫int √surd ∈in ∉notin ⊂subset ⊆subseteq ∩cap ∪cup ∅emptyset ∧wedge ∨vee "
    "∀forall ∃exists →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ⇐Leftarrow "
    "⇔Leftrightarrow ⌈lceil ⌉rceil ⌊lfloor ⌋rfloor ⟨langle ⟩rangle ℓell ∆Delta ςvarsigma υupsilon ιiota"
)
_IN_MATH = (
    LETTERS
    | {unicodedata.lookup(f"GREEK CAPITAL LETTER {it.replace('mb', 'm')}"): rf"\{it}" for it in _CAPITALS.split()}
    | {sign[0]: rf"\{sign[1:]}" for sign in _SIGNS.split()}
    | {greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)}
    | {"−": "-", "′": "'"}
)


def in_math(character: str) -> str | None:
    """A Greek letter, a sign, or a raised or lowered character, for LaTeX's math mode. None for any other."""
    plain = unicodedata.normalize("NFKC", character)
    position = {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(character).partition(" ")[0])
    if position and len(plain) == 1:
        return f"{position}{{{_IN_MATH.get(plain, plain)}}}"
    return _IN_MATH.get(character) or _IN_MATH.get(plain)


def _parts(name: str) -> tuple[str, str] | None:
    """The letter, as LaTeX writes it, and the subscript."""
    match = re.fullmatch(r"([A-Za-z]+)([0-9]*)", name)
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK_COMMANDS):
        return None
    return _GREEK_COMMANDS.get(match[1], match[1]), match[2]


def as_unicode(name: str) -> str:
    """A name that is no symbol stays as it is."""
    if (parts := _parts(name)) is None:
        return name
    command, subscript = parts
    letter = next((letter for letter, it in LETTERS.items() if it == command), command)
    return letter + subscript.translate(_SUBSCRIPTS)


def as_latex(name: str) -> str | None:
    """None if the name is no symbol."""
    if (parts := _parts(name)) is None:
        return None
    command, subscript = parts
    return f"${command}_{{{subscript}}}$" if subscript else f"${command}$"
