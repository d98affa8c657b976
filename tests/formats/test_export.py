import re
from dataclasses import replace

import highspy
import mip
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdsl.errors import ModelError
from mdsl.formats.export import write_program
from mdsl.formats.legal_names import legal_names
from mdsl.formats.misreadings import misreadings
from mdsl.formats.portable import portable
from mdsl.solvers.mip_model import to_mip
from tests.solvers.programs import INF, NAMES, build, optimum, programs

AWKWARD = [
    *(
        "end",
        "End",
        "free",
        "inf",
        "inflow",
        "nanny",
        "e1",
        "E",
        "e.5",
        "ee",
        "st",
        "s.t.",
        "bounds",
        "max",
        "bin",
    ),
    *("RHS", "BOUND", "MARKER", "NAME", "ranges", "objective", "constant", "x", "x#2", "", "1st", ".5", "-1"),
    *(
        "ship[a,b]@c2o1.c1o3",
        "Málaga CF",
        "東京",
        "a:b<=c+d*e/f\\g",
        "two\nlines",
        "y" * 300,
        "$x",
        "'MARKER'",
    ),
]
names = st.sampled_from(AWKWARD) | st.text(max_size=8)


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if solved else None, highs.getLp().col_names_


def solved_by_mip(model):
    return model.objective_value if model.optimize() == mip.OptimizationStatus.OPTIMAL else None


def by_cbc(path):
    model = mip.Model(solver_name=mip.CBC)
    model.verbose = 0
    model.read(str(path))
    return solved_by_mip(model), [variable.name for variable in model.vars]


def by_gurobi(path):
    import gurobipy

    with gurobipy.read(str(path)) as model:
        model.optimize()
        solved = model.Status == gurobipy.GRB.OPTIMAL
        return model.ObjVal if solved else None, [variable.VarName for variable in model.getVars()]


READERS = [{"highs": by_highs, "cbc": by_cbc, "gurobi": by_gurobi}[name] for name in NAMES]


def check(path, program, columns, rows, maximize, best):
    write_program(path, portable(program, columns, rows, maximize), ["End\nENDATA é", "long " * 500])
    for reader in READERS:
        if (
            best == INF and reader is by_cbc
        ):  # it calls some unbounded programs optimal, however they are loaded
            continue
        value, found = reader(path)
        assert value == (
            None if abs(best) == INF else pytest.approx(best if maximize else -best, abs=1e-5)
        ), reader
        assert found[:-1] == legal_names(columns), reader


@pytest.fixture(scope="module", params=["lp", "mps"])
def path(request, tmp_path_factory):
    return tmp_path_factory.mktemp("export") / f"model.{request.param}"


@given(programs(), st.booleans(), st.data())
def test_readers_find_the_same_optimum(path, program, maximize, data):
    columns = [data.draw(names) for _ in program.objective]
    rows = [data.draw(names) for _ in program.rows.lower]
    check(path, program, columns, rows, maximize, optimum(program))


def test_every_awkward_name(path):
    count = len(AWKWARD)
    rows = [(-INF, line, 2.5) for line in np.eye(count)]
    check(path, build([1] * count, [(-1, 9)] * count, rows, range(count)), AWKWARD, AWKWARD, True, 2 * count)


@pytest.mark.parametrize(
    ("program", "best"),
    [
        (build([1, -1], [(0, INF), (-INF, INF)], [(-INF, [1, 0], 7.5), (-4.5, [0, 1], INF)], [0, 1]), 11),
        (build([-1, 1], [(-INF, -2), (3, INF)], [(-6.5, [1, 0], 0), (0, [0, 1], 8.5)], [0, 1]), 14),
        (build([1], [(0, -1)]), -INF),
        (build([1], [(0.2, 0.8)], integer=[0]), -INF),
        (build([1], [(0, 1)], [(INF, [1], INF)]), -INF),
    ],
)
def test_awkward_bounds(path, program, best):
    check(path, program, ["x", "y"][: len(program.objective)], ["r", "s"], True, best)


def test_numbers_keep_every_digit(path):
    program = build([1 / 3], [(-1 / 7, 1e15 / 3)], [(0.1 + 0.2, [1e-5 / 3], INF)])
    write_program(path, portable(program, ["x"], ["r"], True), [])
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    read = highs.getLp()
    assert (read.col_cost_[0], read.col_lower_[0], read.col_upper_[0]) == (1 / 3, -1 / 7, 1e15 / 3)
    assert (read.row_lower_[0], read.a_matrix_.value_[0]) == (0.1 + 0.2, 1e-5 / 3)


def as_read(path):
    """The numbers that HiGHS finds in the file, or None if it refuses."""
    highs = highspy.Highs()
    highs.silent()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        return None
    read = highs.getLp()
    return [
        read.col_cost_[1],
        read.col_lower_[1],
        read.col_upper_[1],
        read.row_upper_[1],
        *read.a_matrix_.value_,
    ]


@pytest.mark.parametrize("size", [1e-30, 1e-9, 1.1e-9, 9e14, 1e15, 9e19, 1e20, 1e30])
@pytest.mark.parametrize(
    ("place", "named"),
    [
        (0, "the objective's coefficient of `y`"),
        (1, "the lower bound of `y`"),
        (2, "the upper bound of `y`"),
        (3, "the right-hand side of the row `s`"),
        (5, "the coefficient of `y` in the row `s`"),
    ],
)
def test_a_warning_comes_exactly_where_highs_misreads(path, size, place, named):
    numbers = [-1, -1, 1, 1, 1, 1]
    numbers[place] *= size
    cost, lower, upper, side, _, entry = numbers
    program = build([0, -cost], [(0, 1), (lower, upper)], [(-INF, [1, 0], 1), (-INF, [0, entry], side)])
    model = portable(program, ["x", "y"], ["r", "s"], False)
    write_program(path, model, [])
    expected = [] if as_read(path) == numbers else [f"{named} is {numbers[place]:g}"]
    assert [each.message.partition(":")[0] for each in misreadings(model)] == expected


def test_an_unwritable_path_is_a_fault(path):
    with pytest.raises(ModelError, match="cannot write"):
        write_program(path.parent / "none" / path.name, portable(build([], []), [], [], True), [])


@given(st.lists(names))
def test_legal_names_are_unique_and_plain(given_names):
    legal = legal_names(given_names)
    assert len(set(legal)) == len(given_names)
    assert all(re.fullmatch(r"[A-Za-z_][\w(),.@~#]{0,99}", name, re.ASCII) for name in legal)


def test_legal_names_stay_readable():
    given_names = ["ship[a,b]@c2o1.c1o3", "buy[Málaga CF,-1]", "energy", "end", "a b", "a+b"]
    assert legal_names(given_names) == [
        "ship(a,b)@c2o1.c1o3",
        "buy(Malaga_CF,~1)",
        "energy",
        "_end",
        "a_b",
        "a_b#2",
    ]


@given(programs(width=3), st.booleans())
def test_the_mip_model_has_the_same_optimum(program, maximize):
    program = replace(program, upper=np.minimum(program.upper, 50), lower=np.maximum(program.lower, -50))
    columns, best = ["ship[a,b]@c1o2", "Málaga", "end"], optimum(program)
    model = to_mip(program, columns, [f"r{row}" for row in range(len(program.rows.lower))], maximize)
    assert [variable.name for variable in model.vars] == columns
    assert solved_by_mip(model) == (
        None if best == -INF else pytest.approx(best if maximize else -best, abs=1e-5)
    )
