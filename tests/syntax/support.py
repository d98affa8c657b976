"""A model that uses the whole language, and ways to look at a parse."""

import dataclasses
from functools import cache

import pytest
from lark import Lark

from mdsl.errors import ModelError
from mdsl.limits import Limits
from mdsl.syntax.lalr import grammar
from mdsl.syntax.parser import parse

TOUR = """\
# Every keyword, though not a model that makes sense.
param weeks = 4
stages weeks
samples 20 per stage stratified
seed 7
decimal point
decimal comma
tree from "nodes.csv" absolute
set Crops = {wheat, "café crème"}
set Links from "links.csv" column "a", "b"
set Days from "days.csv" rows
set Zones from "days.csv" header
param price[c in Crops] from "prices.csv" default 0
param length[(a, b) in Links if a != b] = {l: 1.5 for l in Links}
hidden random ill ~ sampled bernoulli(0.1) revealed when tested
subject to service[c in Crops] with probability 0.9: ill <= 1
subject to fill on average: ill <= 1
stage 1..stages - 1 {
    choice plan in {quiet, sale} initial quiet
    var order[Crops] integer >= 0 <= 120 initial 0
    var open binary
    minimize 6 * sum(order[c] for c in Crops if c not in {wheat})
}
random demand in 1..9 ~ {6: 0.5, 9: 0.5} if prev(plan) == sale else uniform(1..3)
let größe = -demand^2 / 3 initial 1e-3
subject to room[c in Crops]: 0 <= order[c] <= größe % 7
subject to sane: plan == sale or demand > 2 and not demand < 5
maximize price @ order
terminal -2 * stage
discount 0.9
risk cvar(0.1, 0.5) of total
policy thumb { plan = sale  order[c in Crops] = 2 * demand }
"""


@cache
def lark_parser():
    """The grammar alone, with Lark's contextual lexer."""
    return Lark(grammar(), parser="lalr", lexer="contextual", start="model")


def statements(text):
    return parse(text, "m.mdsl", Limits()).statements


def errors(text, limits=None):
    with pytest.raises(ModelError) as caught:
        parse(text, "m.mdsl", limits or Limits())
    return caught.value.errors


def shape(node):
    """A tree as nested tuples, without its spans."""
    if isinstance(node, tuple):
        return tuple(map(shape, node))
    if not dataclasses.is_dataclass(node):
        return node
    fields = [
        getattr(node, field.name) for field in dataclasses.fields(node) if field.name not in ("span", "text")
    ]
    return (type(node).__name__, *map(shape, fields))


def walk(node):
    """Every node of a tree."""
    if dataclasses.is_dataclass(node) and hasattr(node, "span"):
        yield node
        node = tuple(vars(node).values())
    if isinstance(node, tuple):
        for part in node:
            yield from walk(part)
