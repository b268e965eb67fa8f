"""Parse a formula. formulaic does the algebra of terms; random terms follow lme4."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from dask_evalue.formula.expressions import Expression
from dask_evalue.formula.operations import spell_lags, stored_names
from dask_evalue.settings import enforce

Term = tuple[Expression, ...]  # the intercept is the empty term

_COLUMN_ONE = "\x001"  # formulaic would take a column named "1" for the intercept
_QUOTES = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")


@dataclass(frozen=True)
class RandomTerm:
    effects: tuple[Term, ...]
    group: Term
    independent: bool = False  # written with ||


@dataclass(frozen=True)
class Formula:
    response: Expression
    terms: tuple[Term, ...]
    random: tuple[RandomTerm, ...]
    offsets: tuple[Expression, ...]
    named: tuple[str, ...]  # every variable that the text mentions, even to remove it
    sets: Mapping[str, tuple[str, ...]]  # the terms of each `lags`
    strata: Term = ()


def term_name(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


def parse(text: str, dot: Callable[[Expression, Sequence[str]], Sequence[str]]) -> Formula:
    """`dot(response, taken)` gives what "." stands for, given the variables already spoken for."""
    if not isinstance(text, str):
        raise TypeError(f"The formula must be a string such as 'y ~ .', but it is {text!r}.")
    left, *right = _split(text, "~")
    if len(right) != 1 or not left.strip() or not right[0].strip():
        raise ValueError(f"A formula must read 'response ~ predictors', but it is {text!r}.")
    response = _response(left)
    fixed, random = [], []
    for part in _split(right[0], "+", "-", keep=True):
        if bars := _random_sides(part):
            random += _random_terms(*bars)
        else:
            fixed.append(part)

    lags: dict[str, list[Expression]] = {}
    tree = _tree("".join(fixed).strip().removeprefix("+") or "1", lags)
    written = [_factor(token.to_factor()) for token in _tokens(tree)]
    expressions = [factor for factor in written if factor]
    spoken_for = [response, *(factor for term in random for factor in term.group)]
    spoken_for += [factor for factor in expressions if not factor.is_name]
    named = tuple(stored_names(spoken_for + expressions))
    terms = _expand(tree, dot(response, stored_names(spoken_for)))
    offsets = [term[0] for term in terms if len(term) == 1 and term[0].function == "offset"]
    terms = [term for term in terms if not (len(term) == 1 and term[0] in offsets)]
    layers = [term for term in terms if len(term) == 1 and term[0].function == "strata"]
    strata = tuple(Expression.of(part) for (call,) in layers for part in call.tree.args)  # type: ignore[attr-defined]
    terms = [term for term in terms if term not in layers]
    for function in {f.function for term in terms for f in term} & {"offset", "strata"}:
        raise ValueError(f"{function}() must be a term of its own, but {text!r} interacts it.")
    if (response,) in terms:
        raise ValueError(f"The response {response.text!r} cannot also be a predictor.")
    return Formula(
        response, tuple(terms), tuple(random), tuple(offsets), named, _sets(terms, lags), strata
    )


def _sets(terms: list[Term], lags: Mapping[str, list[Expression]]) -> dict[str, tuple[str, ...]]:
    """The terms that each `lags` makes, on its own and in each of its interactions."""
    sets = {}
    for written, factors in lags.items():
        members, groups = set(factors), defaultdict(list)
        for term in terms:
            if len(members.intersection(term)) == 1:
                name = ":".join(written if factor in members else factor.text for factor in term)
                groups[name].append(term_name(term))
        for name, names in groups.items():
            if name == written or len(names) == len(members):
                sets[name] = tuple(names)
    order = {term_name(term): number for number, term in enumerate(terms)}
    return dict(sorted(sets.items(), key=lambda item: order[item[1][0]]))


def parse_terms(text: str) -> list[Term]:
    """The terms of a right-hand side, without the intercept."""
    return [term for term in _expand(_tree(text), []) if term]


def _response(text: str) -> Expression:
    terms = parse_terms(text)
    if len(terms) != 1 or len(terms[0]) != 1:
        raise ValueError(
            f"A formula must have one response, but {text.strip()!r} is not one. Write "
            "arithmetic inside I(), as in I(a - b)."
        )
    return terms[0][0]


def _split(text: str, *separators: str, keep: bool = False) -> list[str]:
    """Split outside brackets and quotes. With `keep`, each part starts with its separator."""
    bare = _QUOTES.sub(lambda match: "_" * len(match[0]), text)
    parts, start, depth = [], 0, 0
    for index, character in enumerate(bare):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and character in separators:
            parts.append(text[start:index])
            start = index + (not keep)
    return [*parts, text[start:]]


def _random_sides(part: str) -> list[str] | None:
    inner = part.strip().removeprefix("+").strip()
    sides = _split(inner[1:-1], "|") if inner.startswith("(") and inner.endswith(")") else []
    return sides if len(sides) == 2 or (len(sides) == 3 and not sides[1]) else None


def _random_terms(left: str, *right: str) -> list[RandomTerm]:
    effects, groups = _expand(_tree(left), []), parse_terms(right[-1])
    if not left.strip() or not effects or not groups:
        raise ValueError(
            f"A random term must read (effects | group), but one is ({'|'.join([left, *right])})."
        )
    independent = len(right) == 2
    blocks = [(effect,) for effect in effects] if independent else [tuple(effects)]
    return [RandomTerm(block, group, independent) for group in groups for block in blocks]


def _tree(text: str, lags: dict[str, list[Expression]] | None = None) -> Any:
    """Each `lags` becomes a sum, and is noted in `lags` with its factors."""
    try:
        tree = DefaultFormulaParser().get_ast(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]  # the rest is coloured for a terminal
        if "`|`" not in reason:
            raise ValueError(f"Cannot read {text.strip()!r} in the formula: {reason}") from None
        tree = None
    if "|" in _QUOTES.sub("", text) and (tree is None or any(_bars(tree))):
        raise ValueError(
            f"A random term must be added on its own, in brackets, as in x + (1 | g), but the "
            f"formula has {text.strip()!r}."
        )
    for token in _tokens(tree):
        if token.kind is Token.Kind.NAME and token.token == "1":
            token.token = _COLUMN_ONE
    for node in _walk(tree):
        if isinstance(node, ASTNode):
            node.args = [_spelt_out(side, {} if lags is None else lags) for side in node.args]
    for node in _walk(tree):
        _refuse_power(node)
    return tree


def _spelt_out(node: Any, lags: dict[str, list[Expression]]) -> Any:
    if not isinstance(node, Token) or node.kind is not Token.Kind.PYTHON:
        return node
    if not (factors := spell_lags(Expression(node.token))):
        return node
    text = " + ".join(f"{{{factor.text}}}" for factor in factors)
    tree = DefaultFormulaParser(include_intercept=False).get_ast(text)
    lags[node.token] = [Expression(token.token) for token in _tokens(tree)]
    return tree


def _refuse_power(node: Any) -> None:
    """In the algebra of terms, x**2 and x*x are just x, which nobody means."""
    if not isinstance(node, ASTNode) or node.operator.symbol not in ("**", "^", "*", ":"):
        return
    left, right = node.args
    is_power = node.operator.symbol in ("**", "^")
    if is_power:
        parts = [part for part in _walk(left) if not isinstance(part, ASTNode) or not part.args]
        names = [part for part in parts if getattr(part, "kind", None) is not Token.Kind.VALUE]
        left = names[0] if len(names) == 1 else None
    if isinstance(left, Token) and (is_power or (isinstance(right, Token) and left == right)):
        name = left.token
        name = f"`{name}`" if left.kind is Token.Kind.NAME and not name.isidentifier() else name
        raise ValueError(
            f"Outside I(), {node.operator.symbol} crosses terms, and {name} crossed with itself is "
            f"just {name}. For a power, write I({name}**{right if is_power else 2})."
        )


def _walk(tree: Any) -> list[Any]:
    """Parents before children. A long sum is too deep a tree for recursion."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    return nodes


def _tokens(tree: Any) -> list[Token]:
    return [node for node in _walk(tree) if isinstance(node, Token)]


def _bars(tree: Any) -> Iterator[bool]:
    return (node.operator.symbol == "|" for node in _walk(tree) if isinstance(node, ASTNode))


def _factor(factor: Any) -> Expression | None:
    if factor.eval_method.value == "literal":
        return None
    text = "1" if factor.expr == _COLUMN_ONE else factor.expr
    return Expression(text, is_name=factor.eval_method.value == "lookup")


def _expand(tree: Any, dot: Sequence[str]) -> list[Term]:
    enforce("terms", _work(tree, len(dot)), "Products in the formula", "Write fewer interactions")
    context = {
        "__formulaic_variables_available__": [_COLUMN_ONE if n == "1" else n for n in dot],
        "__formulaic_variables_used_lhs__": [],
    }
    try:
        terms = list(DefaultFormulaParser().get_terms_from_ast(tree, context=context))
    except FormulaicError as error:
        raise ValueError(f"Cannot read the formula: {error}") from None
    for term in terms:
        if len(term.factors) > 1 and not all(map(_factor, term.factors)):
            raise ValueError(f"A term cannot hold a number, but {term} does. Write I(2 * x).")
    expanded = (tuple(filter(None, map(_factor, term.factors))) for term in terms)
    return sorted(expanded, key=len)  # main effects first, as in R


def _work(tree: Any, dot: int) -> int:
    """An upper bound on the terms that expanding would form, found without forming them."""
    counts: dict[int, float] = {}
    for node in reversed(_walk(tree)):
        if isinstance(node, Token):
            counts[id(node)] = 1
            continue
        sides, symbol = [counts[id(side)] for side in node.args], node.operator.symbol
        if symbol in ("**", "^") and str(node.args[1]).isdigit():
            count = max(sides[0], 2) ** min(int(str(node.args[1])), 20)
        else:
            by_symbol = {".": dot, ":": math.prod(sides), "*": math.prod(sides) + sum(sides)}
            count = by_symbol.get(symbol, sum(sides))
        counts[id(node)] = min(count, 1e15)
    return int(counts[id(tree)])
