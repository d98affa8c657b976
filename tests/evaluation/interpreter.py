"""A slow interpreter of expressions: one number at a time, straight from the syntax tree."""

import math
import operator

from mdsl.syntax import ast as s

# Sets are lists, arrays are dicts, labels are strings. What has no value raises one of these.
UNDEFINED = (ZeroDivisionError, KeyError, ValueError)

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "in": lambda item, members: item in members,
    "not in": lambda item, members: item not in members,
}
_FUNCTIONS = {"abs": abs, "floor": math.floor, "min": min, "max": max, "card": len}
_REDUCTIONS = {"sum": sum, "prod": math.prod, "min": min, "max": max}


def interpret(expr, names):
    def value(part):
        return interpret(part, names)

    match expr:
        case s.Number() | s.Text():
            return expr.value
        case s.Name():
            return names[expr.name]
        case s.Tuple():
            return tuple(map(value, expr.items))
        case s.Index(base=s.List(items=items)):
            return value(dict(enumerate(items, 1))[value(expr.indices[0])])
        case s.Index():
            key = tuple(map(value, expr.indices))
            return value(expr.base)[key if len(key) > 1 else key[0]]
        case s.Range():
            return list(range(math.ceil(value(expr.low)), math.floor(value(expr.high)) + 1))
        case s.SetLiteral():
            return list(dict.fromkeys(map(value, expr.items)))
        case s.SetBuilder():
            return list(dict.fromkeys(interpret(expr.item, inner) for inner in _steps(expr.clauses, names)))
        case s.Unary():
            return not value(expr.operand) if expr.operator == "not" else -value(expr.operand)
        case s.Conditional():
            return value(expr.then if value(expr.test) else expr.otherwise)
        case s.Connective():
            return (all if expr.operators[0] == "and" else any)(map(value, expr.operands))
        case s.Chain():
            result = value(expr.operands[0])
            for sign, operand in zip(expr.operators, expr.operands[1:], strict=True):
                result = _OPERATORS[sign](result, value(operand))
            return result
        case s.Call():
            return _FUNCTIONS[expr.function.name](*map(value, expr.arguments))
        case s.Reduction(function=s.Name(name="any" | "all")):
            return _decide(expr, names)
    terms = [interpret(expr.body, inner) for inner in _steps(expr.clauses, names)]
    return _REDUCTIONS[expr.function.name](terms)


def _steps(clauses, names, undefined=None):
    """The names at each step. With the list `undefined`, a clause without a value is noted and skipped."""
    if not clauses:
        yield names
        return
    first, *rest = clauses
    try:
        found = interpret(first.test if isinstance(first, s.If) else first.over, names)
    except UNDEFINED as error:
        if undefined is None:
            raise
        undefined.append(error)
        return
    if isinstance(first, s.If):
        yield from _steps(rest, names, undefined) if found else ()
        return
    words = [target.name for target in first.targets]
    for member in found:
        bound = dict(zip(words, member if len(words) > 1 else [member], strict=True))
        yield from _steps(rest, names | bound, undefined)


def _decide(expr, names):
    """One term can decide `any` or `all`, wherever it stands and whatever the others are."""
    deciding, undefined = expr.function.name == "any", []
    for inner in _steps(expr.clauses, names, undefined):
        try:
            if bool(interpret(expr.body, inner)) == deciding:
                return deciding
        except UNDEFINED as error:
            undefined.append(error)
    if undefined:
        raise undefined[0]
    return not deciding
