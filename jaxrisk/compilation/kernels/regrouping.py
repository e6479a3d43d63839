"""Rewriting sums over the rows by the laws of real numbers, so that each row costs less.

The terms of a gradient and a Hessian are polynomials in a few expressions of the row, with coefficients that depend on
the parameters alone. So Σ (a·u + b·u·v) becomes a·Σ u + b·Σ u·v, and all sums share those of the monomials. A sum of
logarithms becomes the logarithm of a product, and a division a product with a reciprocal.

Rounding and the point of overflow then differ from the formula as written. So this is done only for `regrouped_sums`.
"""

import functools
import itertools

from jaxrisk.compilation.kernels import passes
from jaxrisk.compilation.kernels.graph import FLOAT64, Node, apply, convert, reachable

Monomial = tuple[Node, ...]  # its factors, in the order of their numbers; the empty one is 1
Polynomial = dict[Monomial, Node]  # the coefficients, which are the same in every row

_MOST_MONOMIALS = 12  # a longer polynomial stays one factor
_ARITHMETIC = ("add", "sub", "mul", "neg")
_COSTS = {"call": 30, "fdiv": 4, "reduce": 2}  # in additions, roughly


def _is_in_pass(node: Node) -> bool:
    return node.is_by_row and node.op not in ("load", "reduce", "result", "state")


def _is_continuous(node: Node) -> bool:
    """Whether it is a float of the row that moves little with the floats among its operands."""
    ops = (*_ARITHMETIC, "fdiv", "fma", "sqrt", "fabs", "select", "call")
    return node.is_by_row and node.dtype.kind == "f" and node.op in ops and node.detail != "fmod"


def _with_reciprocals(terms: list[Node]) -> list[Node]:
    """The terms with a/b written as a·(1/b); except in an operand of a comparison, which the rounding could flip."""
    new: dict[Node, Node] = {}
    for node in reachable(terms, _is_continuous):
        args = tuple(new.get(arg, arg) for arg in node.args)
        if node.op == "fdiv":
            new[node] = args[0] * (1 / args[1])
        elif node.op in _ARITHMETIC:
            new[node] = apply(node.op, *args)
        else:
            new[node] = node.graph.node(node.op, node.dtype, args, node.detail)
    return [new.get(term, term) for term in terms]


def _collected(parts: list[tuple[Monomial, Node]]) -> Polynomial:
    """The polynomial of these terms, with the coefficients of equal monomials added."""
    polynomial: Polynomial = {}
    for monomial, coefficient in parts:
        if monomial in polynomial:
            polynomial[monomial] += coefficient
        else:
            polynomial[monomial] = coefficient
    return polynomial


def _polynomials(terms: list[Node]) -> list[Polynomial]:
    """Each term multiplied out. A factor with a constant part, such as x − loc, stays whole, or sums would cancel."""
    expanded: dict[Node, Polynomial] = {}

    def unexpanded(node: Node) -> Polynomial:
        return {(node,): node.like(1)} if node.is_by_row else {(): node}

    def polynomial_of(node: Node) -> Polynomial:
        return expanded.get(node) or unexpanded(node)

    def as_factor(node: Node) -> Polynomial:
        has_constant_part = () in polynomial_of(node)
        return unexpanded(node) if has_constant_part else polynomial_of(node)

    for node in reachable(terms, lambda node: node.is_by_row and node.op in _ARITHMETIC):
        if node.op == "mul":
            pairs = itertools.product(*(as_factor(arg).items() for arg in node.args))
            parts = [(tuple(sorted(u + v, key=lambda x: x.number)), a * b) for (u, a), (v, b) in pairs]
        else:
            *first, last = (list(polynomial_of(arg).items()) for arg in node.args)
            if node.op != "add":  # "sub" and "neg" both negate their last operand
                last = [(monomial, -coefficient) for monomial, coefficient in last]
            parts = list(itertools.chain(*first, last))
        polynomial = _collected(parts)
        if len(polynomial) <= _MOST_MONOMIALS:
            expanded[node] = polynomial
    return list(map(polynomial_of, terms))


def _sum_of(monomial: Monomial, count: Node) -> Node:
    """The sum of a monomial over the `count` rows, in float64."""
    if not monomial:
        return count
    product = functools.reduce(Node.__mul__, reversed(monomial))
    if product.op == "call" and product.detail == "log1p_square":
        x = convert(product.args[0], FLOAT64)
        return passes.reduce("sum_of_log1p", x * x, fused=True)
    return passes.reduce("sum", convert(product, FLOAT64), fused=True)


def _cost(sums: list[Node], stage: int) -> int:
    """The cost of these sums for one row, in the passes after this stage."""
    needed = reachable(sums, lambda node: node.stage > stage or _is_in_pass(node))
    return sum(_COSTS.get(node.op, 1) for node in needed if node.is_by_row or node.op == "reduce")


def sums(terms: list[Node]) -> list[Node]:
    """The sum of each term over the rows: by its monomials, unless the terms as they are cost less."""
    terms = _with_reciprocals(terms)
    count = convert(passes.row_count(terms[0].graph), FLOAT64)

    def sum_by_monomials(polynomial: Polynomial) -> Node:
        parts = [convert(coefficient, FLOAT64) * _sum_of(u, count) for u, coefficient in polynomial.items()]
        return convert(functools.reduce(Node.__add__, parts), terms[0].dtype)

    direct = [passes.reduce("sum", term, fused=True) for term in terms]
    factored = list(map(sum_by_monomials, _polynomials(terms)))
    stage = max(term.stage for term in terms)
    return min(direct, factored, key=lambda candidate: _cost(candidate, stage))
