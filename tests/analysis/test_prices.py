"""Shadow prices, against finite differences of whole solves."""

import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from tests.policy.support import example
from tests.support import MODELS, cli, saved

STEP = 1e-4


def random_model(random):
    """Small whole numbers make many optima degenerate. Choices never tie, and never rule a point out."""

    def terms(*names, low=-1):
        return " + ".join(f"{random.randint(low, 2)} * {name}" for name in names)

    def perhaps(text, chance=0.3):
        return text * (random.random() < chance)

    unit, money = random.choice([(1, 1), (1e4, 1e-3), (1e-3, 1e6)])
    sense, sign = random.choice([("maximize", money), ("minimize", -money)])
    left = [terms("x", "y", "n", low=0), terms("x", "y"), random.choice(["abs(x - y)", "x + y"])]
    rows = [
        random.choice([f"{left[0]} <= 4", f"{left[0]} == 2", f"4 >= {left[0]}"]),
        random.choice([f"{left[1]} >= 0", f"{left[1]} <= 2"]),
        f"{left[2]} <= {random.randint(0, 3)}",
    ]
    root = "  ".join(f"subject to r{k}: {row} + b[{k}]" for k, row in enumerate(rows))
    across = perhaps("subject to mean on average: z <= 1.5", 0.2)
    text = f"""stages {random.randint(1, 3)}  param b[0..2] = 0  discount {random.choice([1, 0.5])}
    {perhaps("risk cvar(0.5, 0.5)")}
    choice c in {random.choice(["{0}", "{0, 1}"])}  {sense} {sign} * c * 0.0137 * stage
    stage 1 {{
        var big >= 0 <= {3 * unit}  let x = big / {unit}  var y >= 0 <= 3  var n integer >= 0 <= 1
        {root}  {sense} {sign} * ({terms("x", "y", "n")})
    }}
    stage 2..3 {{
        random d ~ {{1: 0.25 + 0.5 * prev(c), 2: 0.75 - 0.5 * prev(c)}}
        var z >= 0 <= d  var short >= 0  {across}
        {perhaps("subject to link: z <= prev(z) + x - y + short", 0.8)}
        {sense} {sign} * (2 * z - 3 * short {perhaps("+ x * d / 4")})
    }}""".replace("var z >= 0 <= d", "var z >= 0 <= d initial 0")
    return mdsl.compile(text), money, bool(across)


def finite_rate(model, solution, row, step):
    fix = {**solution.choices, "n": solution.variables["n"]}
    moved = model.with_data({f"b[{row}]": step}).solve("monolithic", gap=0, fix=fix)
    return None if moved.status == "infeasible" else (moved.objective - solution.objective) / step


@settings(max_examples=settings().max_examples // 5)
@given(st.randoms(use_true_random=True))
def test_prices_agree_with_finite_differences(random):
    model, money, binds = random_model(random)
    methods = ["monolithic"] if binds else ["monolithic", "benders", "benders" if model.coupled else "staged"]
    solution = model.solve(random.choice(methods), gap=1e-10)
    prices = solution.shadow_prices
    assert bool(prices.constraints) == (solution.status == "optimal"), prices.note
    for label, found in prices.constraints.items():
        if found.note == "it has no continuous variable":
            continue
        for rate, step in ((found.below, -STEP), (found.above, STEP)):
            assert rate == pytest.approx(finite_rate(model, solution, label[1], step), abs=1e-3 * money)
        assert found.price == (found.above if found.above == found.below else None)


def test_the_farmer_would_pay_for_land():
    ran = cli("solve", MODELS / "farmer.mdsl")
    assert "field  +275" in ran.out and "held" not in ran.out
    told = cli("solve", MODELS / "farmer.mdsl", "--json").json["shadow_prices"]
    assert told["constraints"] == {"field": {"price": 275, "below": 275, "above": 275, "note": None}}
    solution = example("farmer").solve("benders")
    assert pickle.loads(pickle.dumps(solution)).shadow_prices["field"].price == 275


def test_a_kink_has_two_rates_and_no_price():
    text = """stages 1  choice c in {0, 1}  var x >= 0 <= 5  var y >= 0  var n integer <= 9  var z >= 0
        subject to kink: x + y >= 5  subject to whole: n <= 2.5  subject to edge: z <= 0
        subject to far: y <= 9  minimize 2 * x + 7 * y - n - z + c"""
    assert str(mdsl.compile(text).solve().shadow_prices).splitlines()[1:] == [
        "(with the choices and the integer variables held as they are)",
        "  kink   +7 per unit added, but -2 per unit taken off",
        "  whole  none: it has no continuous variable",
        "  edge   -1 per unit added, but taking any off is infeasible",
        "  far    0",
    ]


def test_a_service_level_keeps_its_scenarios():
    text = """stages 2  param b = 6
        stage 1 { var early >= 0  subject to room: early <= b  var late >= 0  minimize early + 4 * late }
        stage 2 { random d ~ uniform({5, 10, 15, 20})
                  subject to serve with probability 0.75: early + late >= d }"""
    prices = mdsl.compile(text).solve().shadow_prices
    assert prices["room"].price == -3 and "with probability" in prices.held[0]


def test_a_model_with_no_end_or_no_coupling_needs_only_its_root():
    assert example("maintenance").with_data(weeks=float("inf")).solve().shadow_prices["time"].above == 26


def test_prices_that_take_long_wait_to_be_asked_for(tmp_path):
    rows = "stages 1  set S = 1..200  var x[S]  subject to cap: x <= 1  maximize sum(i * x[i] for i in S)"
    path = saved(tmp_path, rows)
    assert "--prices asks" in cli("solve", path).out
    assert (
        cli("solve", path, "--prices", "--json").json["shadow_prices"]["constraints"]["cap[7]"]["price"] == 7
    )
    assert "188 more" in cli("solve", path, "--prices").out


@pytest.mark.parametrize(
    ("text", "options", "why"),
    [
        ("stages 1  var x  subject to c: x <= 1  maximize x", {"time_limit": 0}, "need an optimum"),
        ("stages 1  var x integer  subject to c: x <= 1  maximize x", {}, "jumps"),
        (
            "stages 20  random d ~ uniform({1, 2}) initial 1  var x >= 0 initial 0\n"
            "subject to c: x + prev(x) >= d  minimize x",
            {},
            "too many nodes",
        ),
    ],
)
def test_where_there_are_none_a_note_says_why(text, options, why):
    prices = mdsl.compile(text).solve(**options).shadow_prices
    assert not prices.constraints and why in prices.note


def test_an_interrupt_stops_the_prices():
    solution = example("farmer").solve()
    solution._request.settings.clock.interrupt.set()
    assert "interrupt" in solution.shadow_prices.note


@pytest.mark.parametrize("kind", ["on average", "with probability 0.9"])
@pytest.mark.parametrize(
    "body",
    [
        *("x <= cap", "cap >= x", "x == cap", "cap == 1000 * x", "cap >= abs(x)", "-x >= -cap", "x <= 99"),
        *("w <= [1, 2]", "x <= cap or c == 0", "x <= 8 - w[1] / 3", "x <= 9", "n <= 1.5"),
    ],
)
def test_at_the_root_a_constraint_across_scenarios_is_priced_as_any_other(kind, body):
    def prices(kind):
        text = f"""stages 2  param cap = 2.5  var x >= -9 <= 9
            stage 1 {{
                var w[1..2] >= 0 <= 9  var n integer <= 3  choice c in {{0, 1}}  maximize sum(w) + n + c
                subject to limit {kind}: {body}
            }}
            stage 2 {{ subject to d: x <= prev(x) }}  maximize 2 * x"""
        return mdsl.compile(text).solve().shadow_prices.constraints

    assert prices(kind) == prices("") != {}


def test_a_row_that_does_not_apply_is_not_moved():
    text = """stages 1  choice c in {1}  var x >= 0 <= 9  maximize 2 * x
        subject to limit with probability 0.9: x <= 3 if c == 1 else x >= 1"""
    assert mdsl.compile(text).solve().shadow_prices["limit"].price == 2


def test_each_end_of_a_range_on_average_has_its_price():
    text = "stages 1  var x  subject to c on average: 1 <= x <= 2.5  minimize 4 * x"
    prices = mdsl.compile(text).solve().shadow_prices
    assert (prices["c"].price, prices["c.2"].price) == (4, 0)


@pytest.mark.parametrize("rare", [1e-5, 5e-7, 1e-9])
def test_a_rare_outcome_does_not_hide_a_kink(rare):
    text = f"""stages 4  param start = 2  discount 0.9
        random d ~ {{0: 0.4, 4: 0.3, 6: 0.3 - {rare}, 7: {rare}}} initial 0
        var order >= 0 <= 5  var stock >= 0 <= 6 initial start  var short >= 0 <= d  var waste >= 0 <= 1
        subject to balance: stock == prev(stock) + order + short - waste - d
        minimize 5.25 * order + 7.5 * short + 0.5 * waste + 0.93 * stock  terminal -0.8 * stock"""
    model = mdsl.compile(text)
    solution = model.solve()
    found = solution.shadow_prices["balance"]
    for rate, step in ((found.below, -1), (found.above, 1)):
        moved = model.with_data(start=2 + step).solve().objective
        assert rate == pytest.approx(step * (moved - solution.objective), rel=1e-6)
