"""Random planning models with awkward numbers, and any model restated in other units."""

import re

_DECLARED = re.compile(r"var (\w+)(?: >= (.*?))?(?: <= (.*?))?(?: initial (.*))?$")
_ROW = re.compile(r"(subject to row\w+:) (.*) (<=|>=|==) (.*)")
_REWARD = re.compile(r"(maximize|minimize|terminal) (.*)")


def restated(text, random):
    """The model with each continuous variable, each row and money in a unit of its own; and that of money."""

    def unit():
        return random.choice([1.0, 10.0 ** random.randint(-9, 9), 10 ** random.uniform(-9, 9), 1e9, 1e-9])

    declared = [found for line in text.splitlines() if (found := _DECLARED.match(line))]
    units, money, lines = {found[1]: unit() for found in declared}, unit(), []
    for line in text.splitlines():
        if found := _DECLARED.match(line):
            parts = zip((">=", "<=", "initial"), found.groups()[1:], strict=True)
            scaled = (f"{word} {units[found[1]]!r} * ({value})" for word, value in parts if value)
            lines.append(" ".join(["var", found[1], *scaled]))
            continue
        line = re.sub(r"\w+", lambda m: f"({m[0]} / {units[m[0]]!r})" if m[0] in units else m[0], line)
        if found := _ROW.match(line):
            factor = unit()
            line = f"{found[1]} {factor!r} * ({found[2]}) {found[3]} {factor!r} * ({found[4]})"
        elif found := _REWARD.match(line):
            line = f"{found[1]} {money!r} * ({found[2]})"
        lines.append(line)
    return "\n".join(lines), money


def planning_model(random):
    """Stock, cash, staff and set-ups, with rare shocks, penalties, big-Ms, loose bounds and `risk`."""
    stages, pick = random.randint(2, 3), random.choice

    def between(low, high):
        return round(random.uniform(low, high), 2)

    def by_plan(low, high):
        return pick([between(low, high), f"({between(low, high)} + {between(0, high - low)} * plan)"])

    chooses = pick(["never", "first", "always" if stages == 2 or random.random() < 0.3 else "first"])
    chance = between(0.1, 0.6) if chooses == "never" else f"({between(0.1, 0.5)} + 0.4 * prev(plan))"
    lines = [
        f"stages {stages}",
        {
            "never": "let plan = 0",
            "first": "stage 1 { choice plan in 0..1 initial 0 }",
            "always": "choice plan in 0..1 initial 0",
        }[chooses],
        f"random load ~ {{{between(0.5, 0.9)}: {chance}, {between(1, 1.7)}: 1 - {chance}}} initial 1",
        f"maximize -{between(0, 30)} * plan",
        f"discount {pick([1, 0.95])}",
    ]
    if random.random() < 0.4:
        rare = pick([1e-3, 1e-5, 1e-7])
        lines += [
            f"random shock ~ bernoulli({rare} * (stage == {pick([2, stages])})) initial 0",
            f"maximize -{pick([50, 3e6])} * shock",
        ]
    else:
        lines += ["let shock = 0"]
    if random.random() < 0.3:
        lines += [f"risk cvar({pick([0.01, 0.3, 1])}, {pick([0.5, 0.9])})"]

    def stock():
        yield f"var order >= 0 <= {by_plan(30, 90)} initial {pick([0, 30])}"
        yield f"var sold >= 0 <= {between(20, 45)} * load * (1 + shock)"
        yield f"var stock >= 0 <= {pick([by_plan(50, 140), 1e7])} initial 50"
        arrives = pick(["order", "prev(order)"])
        yield f"subject to row_stock: stock == {pick([1, 0.9])} * prev(stock) + {arrives} - sold"
        yield f"maximize {between(9, 14)} * sold - {between(4, 7)} * order - {between(0, 2)} * stock"
        if random.random() < 0.5:
            yield "var setup binary"
            yield f"subject to row_setup: order <= {pick([100, 1e6, 1e9])} * setup"
            yield f"maximize -{between(5, 90)} * setup"

    def cash():
        yield f"var cash{pick([' >= 0', ' >= -200', ' >= 0', ''])} initial 100"
        yield f"var shares >= {pick([0, -30])} initial 0"
        yield "var buy >= 0"
        yield "var sell >= 0"
        yield f"subject to row_held: shares == ({between(0.7, 0.8)} + 0.3 * load) * prev(shares) + buy - sell"
        fee = pick([0, 0.02])
        yield f"subject to row_till: cash == 1.02 * prev(cash) - {1 + fee} * buy + {1 - fee} * sell"
        yield "var over >= 0"
        yield "var under >= 0"
        yield f"subject to row_target: cash + shares - over + under == {between(60, 120)}"
        yield f"terminal over - {pick([1, 2, 4])} * under"

    def staff():
        yield f"var staff{pick(['', ' integer'])} >= 0 <= 3 initial 1"
        yield f"var spend >= {by_plan(5, 60)}"
        yield f"var left >= 0 initial {between(20, 150)}"
        earned = f"{between(10, 30)} * load * prev(staff)"
        yield f"subject to row_left: left == prev(left) + {earned} - spend - 12 * staff"
        yield f"terminal {between(1, 1.2)} * left"

    def water():
        yield "var level >= 0 <= 42 initial 19"
        yield "var used >= 0 <= 13"
        yield "var spilt >= 0"
        yield f"var coal >= 0 <= {by_plan(1, 2)}"
        yield "var dark >= 0"
        yield "subject to row_river: level == prev(level) + 7.3 * load * (1 - shock) - used - spilt"
        yield f"subject to row_load: 0.31 * used + coal + dark == {between(3, 5)}"
        yield f"maximize -4.1 * coal - {pick([600, 1e6])} * dark"

    for part in random.sample([stock, cash, staff, water], random.randint(1, 3)):
        lines += part()
    return "\n".join(lines)
