import pickle

import numpy as np
import pytest

from mdsl.formats.smps.input_files import is_smps
from mdsl.formats.smps.reader import read_smps
from mdsl.ir.nodes.paths import describe, route_of, steps
from mdsl.limits import Limits
from tests.formats.smps.sample import (
    CORE,
    OPTIMUM,
    STOCH,
    TEXTS,
    TIME,
    edited,
    graph,
    optimum,
    read,
    stoch,
    write,
)

INF = np.inf
EXPLICIT = """TIME
PERIODS EXPLICIT
 MORNING
 NOON
COLUMNS
 SELL NOON
 ORDER MORNING
ROWS
 DEMAND NOON
 SHELF MORNING
 STOCK NOON
ENDATA"""


def everywhere(change):
    return {extension: change(text) for extension, text in TEXTS.items()}


def ending(lines):
    return edited("cor", "ENDATA", f"{lines}\nENDATA")


def numbered(text):
    return "".join(f"{line:72}{k:08}\n" for k, line in enumerate(text.splitlines(), 1))


def renamed(old, new):
    """With no indentation, where the new name could be taken for a header."""
    return everywhere(lambda text: "\n".join(map(str.strip, text.replace(old, new).splitlines())))


BLANK_NAMES = {
    "cor": CORE.replace("ORDER     STOCK", "          STOCK").replace("SELL      DEMAND", "          DEMAND"),
    "sto": STOCH.replace("LIMITS    DEMAND    30", "          DEMAND    30"),
}
SAME = {
    "card numbers": everywhere(numbered),
    "blank names": BLANK_NAMES,
    "all of a card": {
        key: numbered(text.replace("-1.0", "-1.0           $a note").replace("ORDER", "$O ER"))
        for key, text in (TEXTS | BLANK_NAMES).items()
    },
    "comments with no blank": everywhere(lambda text: "$top\n" + text.replace("\n", "\t$note 1\n")),
    "names with a dollar": everywhere(lambda text: text.replace("STOCK", "$TOCK")),
    "an infinite rhs in column 1": edited("cor", "    LIMITS    SHELF     100.0 ", "RHS SHELF inf\nRHS")
    | edited("sto", "LIMITS", "RHS"),
    "a column called NAME": renamed("SELL", "NAME"),
    "a column called TIME": renamed("SELL", "TIME"),
    "a column called SUPPLY": renamed("ORDER", "SUPPLY"),
    "a row called RANGES": {
        "cor": CORE.replace("    LIMITS    SHELF     100.0 ", "SHELF 100\n").replace("SHELF", "RANGES"),
        "tim": TIME.replace("SHELF", "RANGES"),
    }
    | edited("sto", "LIMITS", "RHS"),
    "plain": {},
    "windows": everywhere(lambda text: text.replace("\n", "\r\n") + "\x1a"),
    "utf-16": everywhere(lambda text: text.encode("utf-16")),
    "comments": everywhere(lambda text: b"* \x81\xe9\n\n" + text.replace("\n", " $ note\n  * x\n").encode()),
    "tabs": everywhere(lambda text: text.replace("    ", "\t")),
    "lower case": everywhere(str.lower),
    "no indent": everywhere(lambda text: "\n".join(map(str.strip, text.splitlines()))),
    "all indented": everywhere(lambda text: "  " + text.replace("\n", "\n  ")),
    "blanks in names": everywhere(lambda text: text.replace("ORDER", "OR ER").replace("DEMAND", "DE  ND")),
    "quotes": everywhere(lambda text: text.replace("DEMAND", "'ALL DEMAND'").replace("NOON", '"NOON"')),
    "no titles": everywhere(lambda text: text.partition("\n")[2]),
    "fortran": edited("sto", "30.0", "3.D+1"),
    "unnamed rhs": edited("cor", "LIMITS", "") | edited("sto", "LIMITS", "RHS"),
    "rhs in column 1": edited("cor", "    LIMITS", "RHS") | edited("sto", "    LIMITS", "rhs"),
    "periods lp": edited("tim", "PERIODS", "PERIODS LP"),
    "objective opens the period": edited("tim", "SHELF", "COST"),
    "explicit": {"tim": EXPLICIT},
    "no period": edited("sto", "NOON", ""),
    "no law": edited("sto", "DISCRETE", ""),
    "impossible outcome": edited("sto", "ENDATA", " LIMITS DEMAND -1 NOON 0\nENDATA"),
    "objname": edited("cor", "ROWS\n", "OBJNAME\n COST\nROWS\n N OTHER\n"),
    "add": stoch("INDEP DISCRETE ADD", " RHS DEMAND -5 NOON .25", " RHS DEMAND 15 NOON .75"),
    "add, then multiply": stoch(
        "INDEP DISCRETE ADD", " RHS DEMAND -5 1", "INDEP MULTIPLY", " RHS DEMAND 1 .25", " RHS DEMAND 3 .75"
    ),
    "random bound": edited("cor", "15.0", "1e30")
    | stoch("INDEP DISCRETE", " UP BND SELL 10 NOON .25", " UP SELL 30 .75"),
    "blocks inherit from the first": stoch(
        "BLOCKS DISCRETE",
        *(" BL B NOON .5", " RHS DEMAND 30 STOCK 0", " BL B NOON .25", " RHS DEMAND 10", " BL B NOON .25"),
    ),
    "scenarios": stoch(
        "SCENARIOS DISCRETE ADD",
        *(
            " SC A 'ROOT' .5 MORNING",
            " RHS DEMAND 15",
            " SC B A .25 NOON",
            " RHS DEMAND -5",
            " SC C A .25 NOON",
        ),
    ),
    "a column called SC": {"cor": CORE.replace("SELL", "SC"), "tim": TIME.replace("SELL", "SC")}
    | stoch("SCENARIOS", " SC A ROOT .25 NOON", " RHS DEMAND 10", " SC B ROOT .75 NOON", " SC DEMAND .5"),
    "a cost that is known late": edited(
        "sto", "ENDATA", " ORDER COST 5 NOON .25\n ORDER COST 1 NOON .75\nENDATA"
    ),
    "a late cost in scenarios": stoch(
        "SCENARIOS",
        *(" SC A ROOT .25 NOON", " RHS DEMAND 10", " ORDER COST 5"),
        *(" SC B ROOT .75 NOON", " RHS DEMAND 30", " ORDER COST 1"),
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_other_ways_to_write_the_problem(tmp_path, name):
    tree, warnings = read(tmp_path, **SAME[name])
    assert (optimum(tree), warnings) == (OPTIMUM, [])


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (edited("sto", "DEMAND", "demand"), "`demand` is taken to be row `DEMAND`"),
        (edited("sto", "LIMITS", "RHS1"), "`RHS1` is taken to be the right-hand side"),
        (edited("sto", "NOON", "PERIOD2"), "there is no period `PERIOD2`"),
        (edited("sto", "NOON", "MORNING"), "the first period cannot be random"),
        (
            {"sto": STOCH.replace("0.25", "0.2475").replace("0.75", "0.7425")},
            "add up to 0.99; they are scaled",
        ),
        ({"cor": CORE + "written by hand"}, "the text after ENDATA is ignored"),
        (ending(" OTHER DEMAND 1\n SHELF 1"), "`OTHER` is ignored"),
        (ending("BOUNDS FR B ORDER"), "`FR B ORDER` at the end of this line is ignored"),
        (edited("cor", "-1.0", f"{'-1.0':40}bought"), "`bought` at the end of this line is ignored"),
        (ending("RANGES\n LIMITS DEMAND 99"), "names both RHS and RANGES"),
        (everywhere(lambda text: text.replace("LIMITS", "ORDER")), "it is taken to be rhs[DEMAND]"),
        (ending(" OTHER SHELF 1"), "`LIMITS` is used and `OTHER` is ignored"),
        (edited("cor", "COLUMNS", " N SPARE\nCOLUMNS\n ORDER SPARE 9"), "`COST` is taken as the objective"),
        (
            stoch("SCENARIOS", " SC A ROOT .25 T2", " RHS DEMAND 10", " SC B ROOT .75", " RHS DEMAND 30"),
            "it is taken to branch in `NOON`",
        ),
        (
            edited("cor", "15.0", "10.0") | stoch("BLOCKS", " BL B .25", " BL B .75", " RHS DEMAND 30"),
            "leaves out rhs[DEMAND]",
        ),
    ],
)
def test_what_is_assumed_is_told(tmp_path, texts, message):
    tree, (warning,) = read(tmp_path, **texts)
    assert optimum(tree) == OPTIMUM
    assert message in warning.message and warning.severity == "warning" and warning.line


@pytest.mark.parametrize("sense", ["OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nmax"])
def test_sense_and_constant(tmp_path, sense):
    core = CORE.replace("2.0", "-2.0").replace("-5.0", "5.0").replace("ROWS", f"{sense}\nROWS")
    tree, _ = read(tmp_path, cor=core.replace("ENDATA", " LIMITS COST 7\nENDATA"))
    assert tree.maximize and optimum(tree) == -OPTIMUM - 7


def test_a_random_constant_counts_once(tmp_path):
    texts = ending(" LIMITS COST 7") | edited("sto", "ENDATA", " RHS COST 2 .5\n RHS COST 4 .5\nENDATA")
    assert optimum(read(tmp_path, **texts)[0]) == OPTIMUM - 3


@pytest.mark.parametrize(
    ("sense", "spread", "bounds"),
    [
        ("L", -4, (96, 100)),
        ("G", -4, (100, 104)),
        ("E", 4, (100, 104)),
        ("E", -4, (96, 100)),
        ("E", 1e30, (100, INF)),
    ],
)
def test_ranges(tmp_path, sense, spread, bounds):
    core = ending(f"RANGES\n R SHELF {spread}")["cor"].replace("L  SHELF", f"{sense}  SHELF")
    problems = graph(read(tmp_path, cor=core)[0])[0].problems
    assert (problems.row_lower.item(), problems.row_upper.item()) == bounds


@pytest.mark.parametrize(
    ("marked", "lines", "expected", "warning"),
    [
        (False, " UP B ORDER 4\n LO B ORDER -1", (-1, 4, False), None),
        (False, " FX ORDER 4", (4, 4, False), None),
        (False, " FR B ORDER", (-INF, INF, False), None),
        (False, " MI ORDER\n UP ORDER -2", (-INF, -2, False), None),
        (False, " UP B ORDER -2", (-INF, -2, False), "taken to have no lower bound"),
        (False, " BV B ORDER 1.0", (0, 1, True), None),
        (False, " LI B ORDER 2\n UI B ORDER Inf", (2, INF, True), None),
        (True, " PL B ORDER", (0, INF, True), None),
        (True, "", (0, 1, True), "taken to be binary"),
    ],
)
def test_bounds_and_markers(tmp_path, marked, lines, expected, warning):
    core = ending(f"BOUNDS\n{lines}")["cor"]
    if marked:
        core = core.replace("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'")
        core = core.replace("    SELL      COST", " M MARKER INTEND\n SELL COST")
    tree, warnings = read(tmp_path, cor=core)
    root, leaves = graph(tree)
    assert (root.problems.lower.item(), root.problems.upper.item(), root.layout.integer.item()) == expected
    assert root.layout.binary.item() == (expected == (0, 1, True)) and not leaves.layout.integer.any()
    assert [warning in found.message for found in warnings] == [True] * bool(warning)


def test_names_lead_back_to_the_files(tmp_path):
    tree = pickle.loads(pickle.dumps(read(tmp_path)[0]))
    leaves = graph(tree)[1]
    assert leaves.layout.rows.labels == ["STOCK", "DEMAND"]
    assert str(leaves.layout.columns.group(0).span) == f"{tmp_path / 'kiosk.cor'}:10:5"
    assert describe(steps(tree, route_of(leaves.block, 1))) == "at stage 2, after rhs[DEMAND] = 30"


def test_files_are_found_by_extension_list_or_argument(tmp_path):
    for name, text in {"a.MPS": CORE, "A.Time": TIME, "a.stoch": STOCH, "b.first": STOCH}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "any order.smps").write_text("* three files\na.stoch\n\na.MPS\n'A.Time'\n")
    (tmp_path / "in order.SMPS").write_text("a.MPS\nA.Time\nb.first")
    for name in ("a.MPS", "a.stoch", "any order.smps", "in order.SMPS"):
        assert is_smps(tmp_path / name) and optimum(read_smps(tmp_path / name, Limits())[0]) == OPTIMUM
    core = write(tmp_path, tim="", sto="")
    assert optimum(read_smps(core, Limits(), tmp_path / "A.Time", tmp_path / "b.first")[0]) == OPTIMUM
    assert not is_smps("model.mdsl")
