"""Proving that two expressions are equal at every level and for all parameters.

Each is expanded to a quotient of polynomials, whose variables are the level, the parameters, and the results of
operations other than + - * /. Then a/b = c/d if every coefficient of ad - cb is 0. Rounding is allowed for in each
coefficient alone, so a term cannot hide by being small at some level, as (n / 1000)**4 is at n = 1.
"""

import math
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

from qjax.expressions.operations import ADD, DIVIDE, MULTIPLY, SUBTRACT
from qjax.expressions.symbols import Expr

# A coefficient is 0 if it is this small beside the terms that were added to make it.
ROUNDING = 1e-12
# No proof is sought that needs a product with more terms.
MOST_TERMS = 20_000

# A monomial is a set of variables, each with its power. A polynomial has the coefficient of each of its monomials.
Monomial = frozenset[tuple[Hashable, int]]
Polynomial = dict[Monomial, float]
_ONE: Polynomial = {frozenset(): 1.0}


class _Quotient(NamedTuple):
    above: Polynomial
    below: Polynomial


class _TooManyTermsError(Exception):
    pass


def are_equal(a: Expr, b: Expr) -> bool:
    """True only where it is proved. A caller that gets False must go on with the expressions as they are."""
    if a.key == b.key:
        return True
    if abs(a.sample - b.sample) > 1e-6 * (1 + abs(a.sample)):
        return False
    try:
        expanded: dict[int, _Quotient] = {}
        return not _added(_expand(a, expanded), _expand(b, expanded), -1.0).above
    except _TooManyTermsError:
        return False


def _expand(value: Expr, expanded: dict[int, _Quotient]) -> _Quotient:
    """`expanded` has the parts that were met before, by their identity."""
    if id(value) not in expanded:
        expanded[id(value)] = _expand_afresh(value, expanded)
    return expanded[id(value)]


def _expand_afresh(value: Expr, expanded: dict[int, _Quotient]) -> _Quotient:
    if value.is_constant:
        return _Quotient(_collected([(frozenset(), value.sample)]), _ONE)
    if value.same_as is not None:
        return _expand(value.same_as, expanded)
    if value.operation is None:
        return _variable(value.key)
    operands = [_expand(operand, expanded) for operand in value.operands]
    if value.operation in (ADD, SUBTRACT):
        return _added(operands[0], operands[1], 1.0 if value.operation is ADD else -1.0)
    if value.operation in (MULTIPLY, DIVIDE):
        left, right = operands
        if value.operation is DIVIDE:
            right = _Quotient(right.below, right.above)
        return _Quotient(_product(left.above, right.above), _product(left.below, right.below))
    return _variable((value.operation, *(_rounded(part) for operand in operands for part in operand)))


def _variable(name: Hashable) -> _Quotient:
    return _Quotient({frozenset({(name, 1)}): 1.0}, _ONE)


def _rounded(polynomial: Polynomial) -> Hashable:
    return frozenset((monomial, f"{coefficient:.12e}") for monomial, coefficient in polynomial.items())


def _added(a: _Quotient, b: _Quotient, sign: float) -> _Quotient:
    if a.below != b.below:
        below = _product(a.below, b.below)
        return _added(_Quotient(_product(a.above, b.below), below), _Quotient(_product(b.above, a.below), below), sign)
    signed = [(monomial, sign * coefficient) for monomial, coefficient in b.above.items()]
    return _Quotient(_collected([*a.above.items(), *signed]), a.below)


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > MOST_TERMS:
        raise _TooManyTermsError
    return _collected([(_times(left, right), x * y) for left, x in a.items() for right, y in b.items()])


def _times(a: Monomial, b: Monomial) -> Monomial:
    if not a or not b:
        return a or b
    return frozenset((Counter(dict(a)) + Counter(dict(b))).items())


def _collected(terms: list[tuple[Monomial, float]]) -> Polynomial:
    """The sum of the terms, without the monomials that cancel."""
    totals: Polynomial = {}
    sizes: Polynomial = {}
    for monomial, coefficient in terms:
        totals[monomial] = totals.get(monomial, 0.0) + coefficient
        sizes[monomial] = sizes.get(monomial, 0.0) + abs(coefficient)
    return {
        monomial: total
        for monomial, total in totals.items()
        if not math.isfinite(total) or abs(total) > ROUNDING * sizes[monomial]
    }
