"""Whether two terms of a graph are equal in real numbers, by exact arithmetic on their sums.

Each node gets a normal form: a sum of atoms with rational factors. An atom is any node that is not
a sum, and two atoms are one if they do the same to the same normal forms. So f((a + b) - b) is
seen to be f(a). Nothing is expanded, so terms that are equal may not be recognised.
"""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from zdp_core.proof.deadline import check_time
from zdp_core.proof.graph import Builder, Term

_Form = tuple[tuple[int, Fraction], ...]
"""Each atom's number and its factor, in order."""
_ONE = -1


def are_equal(
    builder: Builder, xs: Sequence[Any], ys: Sequence[Any], finite: Sequence[Any]
) -> bool:
    """Whether each x is its y, wherever the terms in `finite` are made of finite numbers.

    a - a is 0 only if a is finite. So that must follow from a's operations, or from `finite`.
    """
    pairs = [(builder.term(x), builder.term(y)) for x, y in zip(xs, ys, strict=True)]
    forms = _normal_forms(builder)
    known = {forms[i] for i in builder.needed(finite)}
    for i in builder.needed([term for pair in pairs for term in pair]):
        if not (_is_sum(builder, i) or builder.is_finite(Term(builder, i)) or forms[i] in known):
            return False
    return all(forms[x.index] == forms[y.index] for x, y in pairs)


def _is_sum(builder: Builder, index: int) -> bool:
    is_linear = builder.nodes[index].operation in ("sum", "constant")
    return is_linear and bool(np.isfinite(builder.constants[index]).all())


def _normal_forms(builder: Builder) -> list[_Form]:
    forms: list[_Form] = []
    atoms: dict[Any, int] = {}
    for index, (node, numbers) in enumerate(zip(builder.nodes, builder.constants, strict=True)):
        check_time()
        operands = [forms[i] for i in node.operands]
        if _is_sum(builder, index):
            total: dict[int, Fraction] = defaultdict(Fraction)
            for form, weight in zip([*operands, ((_ONE, Fraction(1)),)], numbers, strict=True):
                for atom, factor in form:
                    total[atom] += factor * Fraction(float(weight))
            forms.append(tuple(sorted(each for each in total.items() if each[1])))
        else:
            operands = sorted(operands) if node.operation == "product" else operands
            key = node.operation, node.number, *operands, *(each.tobytes() for each in numbers)
            forms.append(((atoms.setdefault(key, len(atoms)), Fraction(1)),))
    return forms
