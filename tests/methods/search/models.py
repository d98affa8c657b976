"""Random models of two stages, with several first choices and none later."""

from hypothesis import strategies as st

SMALL = st.integers(-3, 3)
FIRST = ["", "", "", " + a[1]", " - a[2]", " + b", " - a[1] * b"]
LATER = [*FIRST, " + w", " - w", " + v"]


@st.composite
def two_stages(draw, bounded=True, integer_leaves=False):
    def number(terms, base=SMALL):
        return f"({draw(base)}{draw(st.sampled_from(terms))})"

    def stage(own, earlier, terms, may_be_integer):
        lines = []
        for name in own:
            kind = " integer" * (may_be_integer and draw(st.booleans()))
            sides = [(">=", st.integers(-3, 0)), ("<=", st.integers(2, 5))]
            kept = [side for side in sides if bounded or kind or draw(st.integers(0, 2))]
            lines.append(f"var {name}{kind}" + "".join(f" {op} {number(terms, k)}" for op, k in kept))
        varying = terms if draw(st.integers(0, 3)) == 0 else [""]

        def linear():
            parts = [f"{number(varying)} * {name}" for name in own]
            return " + ".join([*parts, *(f"{number(terms)} * {name}" for name in earlier), number(terms)])

        for row in range(draw(st.integers(0, 2)) if own else 0):
            relation = draw(st.sampled_from(["<= 4", "<= 1", ">= -4", ">= 0", "== 0"]))
            lines.append(f"subject to {own[0]}_row{row}: {linear()} {relation}")
        return [*lines, f"{sense} {linear()}"]

    sense = draw(st.sampled_from(["maximize", "minimize"]))
    first = ["x", "y"][: draw(st.integers(0, 2))]
    read = first if draw(st.integers(0, 3)) else []
    law = draw(st.sampled_from(["uniform(0, 1 + a[2])", "{0: 0.5, 2: 0.5}", "normal(b, 0.5)"]))
    lines = [
        f"stages 2  samples 2{draw(st.sampled_from(['', ' per stage']))}",
        "stage 1 {",
        "choice a[1..2] in {0, 1}  choice b in 0..2",
        f"subject to few: sum(a) + b <= {draw(st.sampled_from([4, 4, 2, -1]))}",
        *stage(first, [], FIRST, True),
        draw(st.sampled_from(["", "", "risk cvar(0.4, 0.7)"])),
        "}  stage 2 {",
        f"random w ~ bernoulli(0.25 * (a[1] + b))  random v ~ {law}",
        draw(st.sampled_from(["", "", "discount 0.9 + 0.1 * w", "subject to rule: w + b <= 2"])),
        *stage(
            ["s", "t"][: draw(st.integers(1, 2))],
            read,
            LATER,
            integer_leaves,
        ),
        "}",
    ]
    return "\n".join(lines)
