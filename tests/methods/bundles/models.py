"""Small random models of the kind that bundles are for, in the many ways that one may be written."""

from hypothesis import strategies as st

UP = [
    "bernoulli(1 if act[i] == top else p[i])",
    "bernoulli(0.95 if act[i] else p[i])",
    "bernoulli(p[i])",
    "bernoulli(chance[i])",
    "bernoulli(p[i] + (1 - p[i]) * act[n + 1 - i] / top)",
    "{0: 0.1, 0.5: 0.2, 1: 0.7} if act[i] else {0: 0.5, 1: 0.5}",
    "{0: 0.25, 1 + act[i]: 0.75}",
    "binomial(1 + act[i], p[i])",
    "bernoulli(sum(act[j] * p[j] / top for j in I if j == 1))",
]
EXTRA = [
    "uniform({0, 1, 3})",
    "bernoulli(0.2 + 0.3 * act[1])",
    "{2: 1}",
    "{1: 1} if act[2] else {0: 0.5, 2: 0.5}",
]
CAPACITY = [
    "size[i] * up[i]",
    "room[i]",
    "size[i] * up[i] * (1 + act[i])",
    "size[i] * up[i] * up[1]",
    "size[i] if up[i] or act[i] == top else 0",
    "sum((j == i) * size[j] * up[j] for j in I)",
    "sum(up[j] for j in I if j != i)",
    "max(up[j] for j in I if j <= i) + extra",
    "sum(size[j] for j in I if up[j] and j >= i)",
    "size[i] * up[1 + (extra > 0)]",
    "sum(1 for k in 1..ceil(up[i]))",
    "inf if up[i] else 1",
]
ROWS = [
    "sum(x) + short >= 4",
    "sum(x) + short == 2 + extra",
    "x[1] + x[2] + short >= 2 * extra",
    "sum(x) <= 1 + sum(size[i] * up[i] for i in I)",
    "x[1] + up[2] * x[2] + short >= 3",
    "sum(x[i] for i in I if up[i]) + short >= 2",
    "x[1] >= 1",
    "x[2] + short >= 3 - act[1]",
    "flow + short >= 3",
    "up[1] + up[2] >= 1",
    "abs(x[1] - extra) <= 1 + short",
    "other <= x[1] + up[2]",
]
COSTS = [
    "0",
    "sum(size[i] * (1 - up[i]) for i in I)",
    "sum((1 - up[i]) * (2 - act[i]) for i in I)",
    "extra * x[1]",
    "3 * up[1] * up[2] * act[2]",
    "-other",
    "2 * max(extra - x[2], 0)",
    "-sum(x[i] * (1 + up[i]) for i in I)",
    "-free * (up[1] == 0)",
    "sum(pair[i, j] for i in I for j in I if i < j) * -1",
    "-prev(act)[1] * other",
]
ROOTS = [
    "",
    "subject to first: size @ act <= 4",
    "subject to first: sum(act) == 1",
    "subject to first: sum(act) < 2",
    "subject to first: not (act[1] and act[2])",
    "subject to first: any(act[i] == top for i in I)",
    "let spent = size @ act  subject to first: spent <= 3 and act[1] <= act[2]",
    "var loan >= 0 <= 3  subject to first: size @ act <= 2 + loan  GOAL SIGN * 0.4 * loan",
    "var crews integer >= 0  subject to first: 2 * crews >= sum(act)  GOAL SIGN * crews",
    "var sold >= 0 <= 1 + act[2]  GOAL SIGN * (0.5 - act[1]) * sold",
    "GOAL SIGN * (act[1] * act[2] - 2)",
    "subject to first: sum(act) > 9",
]


@st.composite
def bundled_models(draw: st.DrawFn) -> str:
    def numbers(*options: float) -> list[float]:
        return [draw(st.sampled_from(options)) for _ in range(n)]

    def some(options: list[str], most: int) -> list[str]:
        return draw(st.lists(st.sampled_from(options), min_size=1, max_size=most, unique=True))

    n, (goal, sign) = (
        draw(st.integers(2, 3)),
        draw(st.sampled_from([("minimize", "1"), ("maximize", "(-1)")])),
    )
    kind = draw(st.sampled_from(["", "", "integer"]))
    text = f"""
        stages 2
        param n = {n}
        param top = {draw(st.integers(1, 2))}
        set I = 1..n
        param p[I] = {numbers(0.5, 0.3, 0.8, 0, 1)}
        param size[I] = {numbers(2, 1, 3, 1.5)}
        param price[I] = {numbers(1, 2, 0, 4, -1)}
        param works[I] = {numbers(0.5, 0, 2, 1)}
        stage 1 {{
            choice act[I] in 0..top
            let chance[i in I] = min(1, p[i] + 0.3 * act[i])
            {draw(st.sampled_from(ROOTS))}
            GOAL SIGN * works @ act
        }}
        stage 2 {{
            {draw(st.sampled_from(["", "discount 0.9"]))}
            random up[i in I] ~ {draw(st.sampled_from(UP))}
            random extra ~ {draw(st.sampled_from(EXTRA))}
            let room[i in I] = size[i] * up[i]
            var x[i in I] {kind} >= 0 <= ({draw(st.sampled_from(CAPACITY))})
            var short >= 0 <= {draw(st.sampled_from(["inf", "inf", "2"]))}
            var other >= 0 <= 1 + extra
            var free >= 0
            let both[i in I, j in I if i < j] = min(up[i], up[j])
            var pair[i in I, j in I if i < j] >= 0
            subject to paired[i in I, j in I if i < j]: pair[i, j] <= both[i, j]
            let flow = sum(x[i] / size[i] for i in I)
            {"  ".join(f"subject to row{k}: {row}" for k, row in enumerate(some(ROWS, 2)))}
            GOAL SIGN * (price @ x + 7 * short + {" + ".join(f"({cost})" for cost in some(COSTS, 2))})
        }}
    """
    return text.replace("GOAL", goal).replace("SIGN", sign)
