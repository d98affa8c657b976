"""State brazil.mdsl as a case for Novomodelo 0.23 (needs polars, to write Parquet).

usage: to_novomodelo.py DATA_FOLDER T N CASE_FOLDER

Every stage lasts 31 days, so its costs are HOURS times the model's, and one annual rate gives
0.9906 a stage. Recorded years become a user-supplied opening tree. Its deficit tiers cannot vary
by month, so the tiers are thermal plants with monthly limits; its own deficit costs more than any tier.
"""

import csv
import json
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

DAYS, HOURS, DISCOUNT = 31, 744, 0.9906
HM3 = HOURS * 0.0036  # the volume of one m3/s over a stage; productivity is 1
UNUSED = 10000.0  # the price of its slacks, which the model does not have
IN_SERVICE = {"operational_start_date": "2000-01-01"}


def main(folder, horizon, years, case):
    T, N, case = int(horizon), int(years), Path(case)
    regions, plants, links, tiers, months, history = (
        list(csv.DictReader(Path(folder, name + ".csv").read_text().splitlines()))
        for name in ("regions", "plants", "links", "tiers", "months", "history")
    )
    names = [r["region"] for r in regions]
    bus = {n: i for i, n in enumerate([*names, "hub"])}
    demand = {(int(m["month"]) - 1, m["region"]): float(m["demand"]) for m in months}
    past = {(int(h["record"]) - 1, int(h["month"]) - 1, h["region"]): float(h["history"]) for h in history}
    for part in ("system", "scenarios", "constraints"):
        (case / part).mkdir(parents=True, exist_ok=True)

    def write(name, content):
        (case / f"{name}.json").write_text(json.dumps(content, indent=1))

    def table(name, rows, **schema):
        pl.DataFrame(rows, schema=schema, orient="row").write_parquet(case / f"{name}.parquet")

    def day(t):
        return str(date(2015, 1, 1) + timedelta(DAYS * t))

    write(
        "config",
        {
            "training": {
                "selection": {"method": "sampled", "forward_passes": 1},
                "scenario_source": {"openings": {"source": "file"}},
                "cut_selection": {"selection": {"method": "level1"}},
                "tree_seed": 1,
                "stopping_rules": [{"type": "iteration_limit", "limit": 20_000}],
            },
            "simulation": {"enabled": False},
            "modeling": {"inflow_non_negativity": {"method": "none"}},
        },
    )
    write(
        "stages",
        {
            "policy_graph": {
                "type": "finite_horizon",
                "annual_discount_rate": DISCOUNT ** (-365.25 / DAYS) - 1,
            },
            "stages": [
                {
                    "id": t,
                    "start_date": day(t),
                    "end_date": day(t + 1),
                    "num_openings": N if t else 1,
                    "blocks": [{"id": 0, "name": "all", "hours": HOURS}],
                }
                for t in range(T)
            ],
        },
    )
    slacks = (
        "storage_violation_below",
        "filling_target_violation",
        "turbined_violation_below",
        "outflow_violation_below",
        "outflow_violation_above",
        "generation_violation_below",
        "fpha_violation",
        "evaporation_violation",
        "water_withdrawal_violation",
    )
    write(
        "penalties",
        {
            "bus": {"deficit_segments": [{"depth_mw": None, "cost": UNUSED}], "excess_cost": UNUSED},
            "line": {"exchange_cost": 0.001},
            "non_controllable_source": {"curtailment_cost": 0.005},
            "hydro": {
                "spillage_cost": 0.001,
                "turbined_cost": 1e-6,
                "diversion_cost": 0.1,
                **{f"{s}_cost": UNUSED for s in slacks},
            },
        },
    )
    write(
        "initial_conditions",
        {
            "filling_storage": [],
            "storage": [{"hydro_id": i, "value_hm3": float(r["start"]) * HM3} for i, r in enumerate(regions)],
        },
    )
    write("system/buses", {"buses": [{"id": i, "name": n, **IN_SERVICE} for n, i in bus.items()]})
    rating = {(k["a"], k["b"]): float(k["rating"]) for k in links}
    toll = {(k["a"], k["b"]): float(k["toll"]) for k in links}
    assert all(toll[a, b] == toll[b, a] for a, b in toll), "a line has one toll for both directions"
    write(
        "system/lines",
        {
            "lines": [
                {
                    "id": i,
                    "name": f"{a}_{b}",
                    **IN_SERVICE,
                    "source_bus_id": bus[a],
                    "target_bus_id": bus[b],
                    "exchange_cost": toll[a, b],
                    "capacity": {"direct_mw": rating[a, b], "reverse_mw": rating[b, a]},
                }
                for i, (a, b) in enumerate((a, b) for a, b in rating if bus[a] < bus[b])
            ]
        },
    )
    lakes, laws, law = [], [], {"model": "constant_productivity"}
    for i, r in enumerate(regions):
        flow = {f"min_{each}": 0.0 for each in ("turbined_m3s", "generation_mw")}
        flow |= {f"max_{each}": float(r["turbine"]) for each in ("turbined_m3s", "generation_mw")}
        lakes.append(
            {
                "id": i,
                "name": r["region"],
                **IN_SERVICE,
                "downstream_id": None,
                "reservoir": {"min_storage_hm3": 0.0, "max_storage_hm3": float(r["capacity"]) * HM3},
                "outflow": {"min_outflow_m3s": 0.0, "max_outflow_m3s": None},
                "generation": law | flow,
                "unit_groups": [{"id": 0, "name": "turbines", "bus_id": i} | flow],
            }
        )
        always = law | {"start_stage_id": 0, "productivity_mw_per_m3s": 1.0}
        laws.append({"hydro_id": i, "selection_mode": "stage_ranges", "stage_ranges": [always]})
    write("system/hydros", {"hydros": lakes})
    write("system/hydro_production_models", {"production_models": laws})
    units, limits = [(p["plant"], p["home"], p["least"], p["most"], p["fuel"]) for p in plants], []
    for n in names:
        for tier in tiers:
            most = [float(tier["depth"]) * demand[t % 12, n] for t in range(T)]
            limits += [(len(units), t, 0.0, most[t]) for t in range(T)]
            units.append((f"short_{n}_{tier['tier']}", n, 0, max(most), tier["fine"]))
    write(
        "system/thermals",
        {
            "thermals": [
                {
                    "id": i,
                    "name": name,
                    **IN_SERVICE,
                    "bus_id": bus[home],
                    "cost_per_mwh": float(cost),
                    "generation": {"min_mw": float(low), "max_mw": float(high)},
                }
                for i, (name, home, low, high, cost) in enumerate(units)
            ]
        },
    )
    whole, index, real = pl.Int32, pl.UInt32, pl.Float64
    table(
        "constraints/thermal_bounds",
        limits,
        thermal_id=whole,
        stage_id=whole,
        min_generation_mw=real,
        max_generation_mw=real,
    )
    table(
        "scenarios/load_seasonal_stats",
        [(i, t, demand.get((t % 12, n), 0.0), 0.0) for n, i in bus.items() for t in range(T)],
        bus_id=whole,
        stage_id=whole,
        mean_mw=real,
        std_mw=real,
    )
    stats, noise = [], []
    for t in range(T):
        for i, r in enumerate(regions):
            inflow = np.array(
                [past[y, t % 12, r["region"]] for y in range(N)] if t else [float(r["first_inflow"])]
            )
            mean, std = inflow.mean(), inflow.std() or 1.0
            stats.append((i, t, mean, std))
            noise += [(t, y, i, (v - mean) / std) for y, v in enumerate(inflow)]
    table(
        "scenarios/inflow_seasonal_stats", stats, hydro_id=whole, stage_id=whole, mean_m3s=real, std_m3s=real
    )
    table(
        "scenarios/noise_openings", noise, stage_id=whole, opening_index=index, entity_index=index, value=real
    )


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
