"""The first choices side by side: what each is worth and risks, and how often each wins over the samples."""

from __future__ import annotations

import numpy as np

from mdsl.display.plain_text import counted, figure, told_apart
from mdsl.display.report import charts
from mdsl.display.report.answer import ReportedSolution
from mdsl.display.report.distribution import Totals
from mdsl.display.report.inputs import explanation_html
from mdsl.display.report.markup import folded, legend, note, table, text
from mdsl.display.report.plot import Plot
from mdsl.display.solution_text import alternative_rows

_SHOWN = 8  # first choices, before the rest are folded away
_BANDS = (0.05, 0.25, 0.75, 0.95)


def compared(answer: ReportedSolution) -> str:
    listed, spreads = answer.first.listed, answer.spreads
    if not listed:
        return answer.first.remark and note(answer.first.remark)
    ends = [end for own in spreads.values() for end in (*own.spread.quantiles(_BANDS), own.mean)]
    low, high = float(min(ends, default=0.0)), float(max(ends, default=0.0))
    varies = any(own.deviation for own in spreads.values())
    rows = []
    for place, (name, objective, margin) in enumerate(alternative_rows(listed, figure)):
        own = spreads.get(place)
        risks = _risks(answer, own, low, high) if own else [""] * (3 + answer.speaks_of_loss)
        rows.append([text(name), objective, margin, *risks * varies])
    head = ["First choice", answer.objective_name, "Worse by"]
    head += [
        *["Chance of a loss"] * answer.speaks_of_loss,
        "5%",
        "95%",
        f"Spread of the {answer.noun}",
    ] * varies
    parts = [table(head, rows[:_SHOWN])]
    if rest := [row[:3] for row in rows[_SHOWN:]]:
        parts.append(folded(counted(len(rest), "more first choice"), table(head[:3], rest)))
    if varies:
        keys = [("5% to 95%", charts.INNER), ("25% to 75%", charts.BLUE), ("mean", charts.ORANGE)]
        parts.append(legend(keys + [("zero", charts.RED)] * (low < 0 < high)))
    drawn = [own.drawn for own in spreads.values() if own.drawn and varies]
    parts.append(
        note(
            answer.first.remark
            + (f" Spreads rest on {min(drawn):,} or more simulated paths." if drawn else "")
        )
    )
    if why := answer.first.why_infeasible:
        parts += [
            "<h3>Why a first choice is infeasible</h3>",
            explanation_html(why, answer.solution._request.source.text),
        ]
    return "".join(parts)


def _risks(answer: ReportedSolution, totals: Totals, low: float, high: float) -> list[str]:
    """The cells of one first choice. Its bar is on a scale from `low` to `high`."""
    bands = totals.spread.quantiles(_BANDS).tolist()

    def piece(first: float, last: float, colour: str) -> str:
        left, width = (100 * length / (high - low or 1.0) for length in (first - low, last - first))
        return f'<i style="left:{left:.1f}%;width:{width:.1f}%;background:{colour}"></i>'

    bar = piece(bands[0], bands[3], charts.INNER) + piece(bands[1], bands[2], charts.BLUE)
    bar += piece(0, 0, charts.RED) * (low < 0 < high) + piece(totals.mean, totals.mean, charts.ORANGE)
    loss = [text(answer.loss_text(totals))] * answer.speaks_of_loss
    return [*loss, figure(bands[0]), figure(bands[3]), f'<div class="spread">{bar}</div>']


def over_samples(answer: ReportedSolution) -> str:
    if (seeds := answer.seeds) is None:
        return ""
    told = [f"The model was solved under {counted(len(seeds.seeds), 'seed')}. Each draws another sample."]
    if seeds.mean is not None and seeds.interval is not None:
        low, high = map(figure, seeds.interval)
        told += [f"The mean result is {figure(seeds.mean)}, with the 95% interval {low} to {high}."]
    parts = [note(" ".join(told + [f"Note: {seeds.note}."] * bool(seeds.note)))]
    winners = [choices for choices, _ in seeds.wins[: len(charts.COLOURS) - 1]]
    rows = [
        [f'<i class="key" style="background:{colour}"></i>{text(name)}', f"{count} of {len(seeds.seeds)}"]
        for name, (_, count), colour in zip(told_apart(winners), seeds.wins, charts.COLOURS, strict=False)
    ]
    if others := sum(count for _, count in seeds.wins[len(winners) :]):
        rows.append(
            [f'<i class="key" style="background:{charts.GREY}"></i>others', f"{others} of {len(seeds.seeds)}"]
        )
    parts += [table(("First choice", "Best in"), rows)] * bool(rows)
    if any(objective is not None for objective in seeds.objectives):
        plot = Plot("seed", answer.objective_name.lower(), height=200, whole=True)
        x, y = np.array(seeds.seeds), np.array(seeds.objectives, np.float64)
        plot.include([x[0] - 0.5, x[-1] + 0.5])
        if seeds.interval is not None:
            plot.band([x[0] - 0.5, x[-1] + 0.5], seeds.interval[:1] * 2, seeds.interval[1:] * 2, charts.OUTER)
        colours = np.array([winners.index(own) if own in winners else -bool(own) for own in seeds.choices])
        for k in np.unique(colours):
            plot.dots(x[colours == k], y[colours == k], charts.COLOURS[k], 10)
        parts += [
            plot.svg("The result under each seed"),
            legend([("95% interval of the mean", charts.OUTER)] * bool(seeds.interval)),
        ]
    return "".join(parts)
