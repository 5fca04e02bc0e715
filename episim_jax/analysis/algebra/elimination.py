"""Triangular decomposition of a polynomial system, for its non-negative solutions.

This is Wu's method of pseudo-division, with two things that make it quick on epidemic models: every
polynomial is factored, so I = 0 splits off at once, and a factor whose terms share one sign is known to
vanish only where each term does. Generators that are not unknowns are taken as positive and generic.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.polys.fields import sfield
from sympy.polys.rings import PolyElement

from episim_jax.analysis.algebra.time_limit import NoClosedForm


class Chain(NamedTuple):
    """Solve the links from last to first. Unknowns without a link are free."""

    links: tuple[tuple[int, PolyElement], ...]  # an unknown's index, and the polynomial that fixes it


class PolynomialSystem:
    """The numerators of rational equations, with their denominators taken as non-zero."""

    def __init__(
        self, equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], last: sp.Symbol | None = None
    ) -> None:
        try:
            field, fractions = sfield([*equations, *unknowns], domain=sp.QQ)
        except (sp.PolynomialError, sp.polys.polyerrors.BasePolynomialError, TypeError, ZeroDivisionError):
            raise NoClosedForm("the rates are not rational functions of the state") from None
        if any(symbol not in unknowns and symbol.has(*unknowns) for symbol in field.symbols):
            raise NoClosedForm("the rates are not rational functions of the state")
        self.ring = field.ring
        self.unknowns = [field.symbols.index(unknown) for unknown in unknowns]
        self.last = None if last is None else field.symbols.index(last)
        self.numerators = [fraction.numer for fraction in fractions[: len(equations)]]
        self.denominators = [fraction.denom for fraction in fractions[: len(equations)]]
        self.irreducibles = functools.cache(self._irreducibles)

    def chains(self, nonzero: Iterable[sp.Symbol] = ()) -> Iterator[Chain]:
        """Chains that between them hold every non-negative solution. They may hold other points too."""
        given = [*self.denominators, *map(self.ring, nonzero)]
        return self._split(self.numerators, self._remembered(given), (), None)

    def _present(self, polynomial: PolyElement) -> list[int]:
        degrees = polynomial.degrees()
        return [index for index in self.unknowns if degrees[index] > 0]

    def _irreducibles(self, polynomial: PolyElement) -> tuple[PolyElement, ...]:
        factors = polynomial.factor_list()[1] if self._present(polynomial) else ()
        return tuple(factor.monic() for factor, _ in factors if self._present(factor))

    def factors(self, polynomial: PolyElement) -> list[PolyElement]:
        """The distinct irreducible factors that can vanish on non-negative states."""
        return [factor for factor in self.irreducibles(polynomial) if not self._is_positive(factor)]

    def _remembered(self, nonzero: Iterable[PolyElement]) -> frozenset[PolyElement]:
        """With symbols such as 1 - u, even a positive factor may lose its evident sign by a substitution."""
        factors = self.factors if self.last is None else self.irreducibles
        return frozenset(factor for polynomial in nonzero for factor in factors(polynomial))

    def _has_one_sign(self, polynomial: PolyElement) -> bool:
        return len({coefficient > 0 for coefficient in polynomial.values()}) == 1

    def _is_positive(self, polynomial: PolyElement) -> bool:
        has_constant = any(not any(powers[index] for index in self.unknowns) for powers in polynomial)
        return has_constant and self._has_one_sign(polynomial)

    def _split(
        self, equations: Sequence[PolyElement], nonzero: frozenset[PolyElement], links: tuple, unknown: int | None
    ) -> Iterator[Chain]:
        """Reduce the equations to irreducible ones, with a branch for each factor."""
        options = {p: [f for f in self.factors(p) if f not in nonzero] for p in equations if p}
        if not all(options.values()):
            return
        for polynomial, factors in sorted(options.items(), key=lambda item: len(item[1])):
            others = [other for other in options if other != polynomial]
            if len(factors) > 1:
                for k, factor in enumerate(factors):
                    yield from self._split([*others, factor], nonzero.union(factors[:k]), links, unknown)
                return
            if len(factors[0]) > 1 and self._has_one_sign(factors[0]):
                terms = [self.ring({powers: 1}) for powers in factors[0]]
                yield from self._split([*others, *terms], nonzero, links, unknown)
                return
        yield from self._eliminate(
            list(dict.fromkeys(factors[0] for factors in options.values())), nonzero, links, unknown
        )

    def _eliminate(
        self, equations: list[PolyElement], nonzero: frozenset[PolyElement], links: tuple, unknown: int | None
    ) -> Iterator[Chain]:
        """Divide the other equations by one, in `unknown` until that is gone from them."""
        if not equations:
            yield Chain(links)
            return
        pairs = [(p, index) for p in equations for index in self._present(p)]
        pairs = [pair for pair in pairs if pair[1] == unknown] or pairs

        def leading(polynomial: PolyElement, index: int) -> PolyElement:
            return polynomial.coeff_wrt(index, polynomial.degree(index))

        def cost(pair: tuple[PolyElement, int]) -> tuple[int, ...]:
            lead, elsewhere = leading(*pair), sum(index == pair[1] for _, index in pairs) - 1
            is_risky = not nonzero.issuperset(self.factors(lead))
            return (pair[1] == self.last, pair[0].degree(pair[1]), is_risky, len(pair[0]) * len(lead) * elsewhere)

        pivot, index = min(pairs, key=cost)
        lead, degree = leading(pivot, index), pivot.degree(index)
        others = [other for other in equations if other != pivot]
        if not nonzero.issuperset(self.factors(lead)):
            tail = pivot - lead * self.ring.gens[index] ** degree
            yield from self._split([*others, lead, tail], nonzero, links, index)
            nonzero = nonzero.union(self.factors(lead))

        others = [other.prem(pivot, index) if other.degree(index) >= degree else other for other in others]
        if any(other.degree(index) > 0 for other in others):
            yield from self._split([pivot, *others], nonzero, links, index)
            return
        remainders = [p.prem(pivot, index) if p.degree(index) >= degree else p for p in nonzero]
        if all(remainders):
            nonzero = self._remembered(p for p in remainders if p.degree(index) <= 0)
            yield from self._split(others, nonzero, (*links, (index, pivot)), None)
