"""The sizes problem and the gas fields as a modeller would write them for HiGHS, with each tie by hand."""

from __future__ import annotations

import json
import sys
from itertools import combinations, pairwise, product

import highspy

INTEGER = highspy.HighsVarType.kInteger


def tie(program, ones, others, most, known):
    for one, other in zip(ones, others, strict=True):
        program.addConstr(one - other <= most * known)
        program.addConstr(other - one <= most * known)


def sizes(program):
    scenarios = list(product((0.48, 0.52), (0.50, 0.54), (5000, 10000)))
    runs, amounts, cost = {}, {}, 0
    for case in scenarios:
        left = [0, 0, 0]
        for year, demand in enumerate((7500, case[2], case[2])):
            run = runs[case, year] = [program.addBinary() for _ in range(3)]
            made = [program.addVariable(0, 30000, type=INTEGER) for _ in range(3)]
            used = {
                (a, b): program.addVariable(0, 30000, type=INTEGER) for a in range(3) for b in range(a + 1)
            }
            amounts[case, year] = made
            program.addConstr(sum(made) <= 30000)
            for size, price in enumerate((*case[:2], 0.54)):
                left[size] = left[size] + made[size] - sum(used[size, b] for b in range(size + 1))
                program.addConstr(made[size] <= 30000 * run[size])
                program.addConstr(left[size] >= 0)
                program.addConstr(sum(used[a, size] for a in range(size, 3)) >= demand)
                cost += 453 * run[size] + price * made[size] + 0.008 * sum(used[size, b] for b in range(size))
            amounts[case, year + 0.5] = list(used.values())
    for one, other in combinations(scenarios, 2):
        differs = [k for k in range(3) if one[k] != other[k]]
        for time in (0, 0.5, 1, 1.5, 2, 2.5) if len(differs) == 1 else ():
            if differs == [2] and time > 1:  # by then the demand is seen
                break
            known = sum(runs[one, year][differs[0]] for year in range(3) if year < time and differs != [2])
            tie(program, amounts[one, time], amounts[other, time], 30000, known)
            tie(program, runs.get((one, time), []), runs.get((other, time), []), 1, known)
    program.minimize(cost * (1 / len(scenarios)))


def gas_fields(program, years=15):
    flows, largest, to_build = (
        (130, 200, 100, 100, 130, 120),
        (80, 80, 70, 40, 58, 60),
        (25, 35, 35, 43, 30, 40),
    )
    profit, decided = 0, []
    for found, chance in ((130, 0.3), (300, 0.4), (470, 0.3)):
        built, installed, pumped, own = [0] * 8, [0] * 7, [0] * 6, []
        for year in range(1, years + 1):
            build = [program.addBinary() for _ in range(8)]  # six platforms, the hub, the link from D to B
            size = [program.addVariable(0, most) for most in (*largest, 194)]
            gas, through_b = [program.addVariable() for _ in range(6)], program.addVariable()
            own.append((built[5], build, size))
            built, installed = (
                [a + b for a, b in zip(*two, strict=True)] for two in ((built, build), (installed, size))
            )
            for k, most in enumerate((*largest, 194)):
                program.addConstr(size[k] <= most * build[k])
                program.addConstr(built[k] <= (built[6] if k < 6 else 1))
            for k, holds in enumerate((400, 400, 350, 200, 290, found)):
                pumped[k] = pumped[k] + gas[k]
                program.addConstr(gas[k] * (1 / flows[k]) + pumped[k] * (1 / holds) <= 1)
                program.addConstr(gas[k] + (through_b if k == 1 else 0) <= installed[k])
            program.addConstrs(build[7] <= build[3], built[7] <= built[1], sum(gas) <= installed[6])
            program.addConstrs(through_b <= 40 * built[7], through_b <= gas[3])
            program.addConstr(gas[3] - through_b <= 40 * (built[3] - built[7]))
            spent = sum(price * b for price, b in zip((*to_build, 60, -13), build, strict=True))
            earned = (0.99 * min(380 + 20 * year, 500) - 40) * sum(gas)
            profit += chance * (1.01 - 0.01 * year) * (earned - spent - 100 * sum(size[:6]) - 300 * size[6])
        decided.append(own)
    for one, other in pairwise(decided):
        for (known, build, size), (_, other_build, other_size) in zip(one, other, strict=True):
            tie(program, build, other_build, 1, known)
            for most, a, b in zip((*largest, 194), size, other_size, strict=True):
                tie(program, [a], [b], most, known)
    program.maximize(profit)


def main(name, *sizes_of):
    program = highspy.Highs()
    for option, value in {"output_flag": False, "mip_rel_gap": 1e-6, "threads": 1}.items():
        program.setOptionValue(option, value)
    {"sizes": sizes, "gas_fields": gas_fields}[name](program, *map(int, sizes_of))
    status = program.modelStatusToString(program.getModelStatus()).lower()
    print(json.dumps({"status": status, "objective": program.getObjectiveValue()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
