"""Type III hypotheses: what each fixed term adds, when the levels of other factors count alike.

They are stated on the complete table of the term's factors, so no baseline or coding changes them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from math import prod

import numpy as np
from scipy.linalg import null_space, orth

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Hypothesis
from pymc_laplace.tables.redundancy import Redundancy


@dataclass(frozen=True, eq=False)
class Product:
    """Some columns of the design: the products of those of its factors, the first one fastest.

    `codings` has each factor's columns at its levels. For the `numbers`, that is the identity.
    Some of those have `centres`, at which the terms below it are tested in place of zero.
    """

    term: str
    columns: list[int]
    codings: Mapping[str, Array]
    numbers: frozenset[str]
    centres: Mapping[str, Array] = field(default_factory=dict)

    @property
    def factors(self) -> set[str]:
        return set(self.codings) - self.numbers

    def table(self, sizes: Mapping[str, int]) -> Array:
        """Its columns in each cell of a table with these axes, averaged over its other factors."""
        cells = np.indices(tuple(sizes.values())).reshape(len(sizes), prod(sizes.values()))
        position, table = dict(zip(sizes, cells, strict=True)), np.ones((cells.shape[1], 1))
        for name, coding in self.codings.items():
            held = self.centres[name] @ coding if name in self.centres else coding.mean(axis=0)
            rows = coding[position[name]] if name in sizes else held[None]
            table = (rows[:, :, None] * table[:, None, :]).reshape(len(table), -1)
        return table


def hypotheses(
    products: list[Product], redundancy: Redundancy, kept: list[int]
) -> Iterator[tuple[str, Hypothesis]]:
    """Of each term but the intercept, on the `kept` columns."""
    width = 1 + sum(len(product.columns) for product in products)  # with that of any cutpoints
    for term in dict.fromkeys(product.term for product in products if product.codings):
        own = [product for product in products if product.term == term]
        numbers, factors = own[-1].numbers, set.union(*(product.factors for product in own))
        alike = [product for product in products if product.numbers == numbers]
        wider = [
            p for p in products if p.term != term and p.factors >= factors and p.numbers >= numbers
        ]
        centred = [p for p in products if numbers < p.numbers <= numbers | set(p.centres)]
        rows = _contrasts(term, factors, alike, centred, width)
        estimable = _estimable(rows, redundancy)
        is_whole = len(estimable) == len(rows)
        # The rest of a main effect would depend on which cells are empty.
        rows = estimable if is_whole or not any(p in alike for p in wider) else estimable[:0]
        at_zero = sorted({name for p in wider for name in p.numbers - numbers - set(p.centres)})
        yield term, Hypothesis(rows[:, kept], is_whole, tuple(at_zero))


def _contrasts(
    term: str, factors: set[str], alike: list[Product], centred: list[Product], width: int
) -> Array:
    """Orthonormal contrasts of the term's table, which no term below it can change."""
    codings = {name: c for product in alike for name, c in product.codings.items()}
    sizes = {name: len(codings[name]) for name in sorted(factors | alike[0].numbers)}
    table, below = np.zeros((prod(sizes.values()), width)), []
    for product in alike + centred:
        table[:, product.columns] = product.table(sizes)
    for product in alike:
        if product.term != term and not product.factors >= factors:
            levels = {name: np.eye(sizes[name]) for name in sizes if name in product.codings}
            below.append(Product(term, [], levels, product.numbers).table(sizes))
    if below:
        table = null_space(np.hstack(below).T).T @ table
    table[np.abs(table) < 1e-12] = 0
    return orth(table, 1e-9).T @ table


def _estimable(rows: Array, redundancy: Redundancy) -> Array:
    """The combinations of the rows that do not depend on which columns were dropped."""
    if not redundancy.dropped.size or not rows.size:
        return rows
    gap = rows[:, redundancy.dropped] - rows[:, redundancy.kept] @ redundancy.combination
    size = np.abs(rows).max() * (1 + np.abs(redundancy.combination).max(axis=0, initial=0))
    U, lengths, _ = np.linalg.svd(gap / size)
    return U[:, np.sum(lengths > 1e-7) :].T @ rows
