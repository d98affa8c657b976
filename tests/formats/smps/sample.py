"""A small problem to vary: order at 2, then sell at 5 what is in stock and in demand."""

import numpy as np

from mdsl.formats.smps.reader import read_smps
from mdsl.kernels.stages import stages_of
from mdsl.limits import Limits
from mdsl.methods.benders.method import solve
from mdsl.methods.protocol import Instance
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

CORE = """\
NAME          KIOSK
ROWS
 N  COST
 L  SHELF
 L  STOCK
 L  DEMAND
COLUMNS
    ORDER     COST      2.0            SHELF     1.0
    ORDER     STOCK     -1.0
    SELL      COST      -5.0           STOCK     1.0
    SELL      DEMAND    1.0
RHS
    LIMITS    SHELF     100.0          DEMAND    15.0
ENDATA
"""
TIME = """\
TIME          KIOSK
PERIODS
    ORDER     SHELF                    MORNING
    SELL      STOCK                    NOON
ENDATA
"""
STOCH = """\
STOCH         KIOSK
INDEP         DISCRETE
    LIMITS    DEMAND    10.0           NOON      0.25
    LIMITS    DEMAND    30.0           NOON      0.75
ENDATA
"""
OPTIMUM = 2 * 30 - 5 * (0.25 * 10 + 0.75 * 30)
TEXTS = {"cor": CORE, "tim": TIME, "sto": STOCH}


def write(folder, **texts):
    for extension, text in (TEXTS | texts).items():
        (folder / f"kiosk.{extension}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "kiosk.cor"


def read(folder, **texts):
    return read_smps(write(folder, **texts), Limits())


def edited(extension, old, new):
    assert old in TEXTS[extension]
    return {extension: TEXTS[extension].replace(old, new)}


def stoch(*lines):
    return {"sto": "\n".join(["STOCH", *lines, "ENDATA"])}


def graph(tree):
    return stages_of(tree, Limits(), Clock())


def optimum(tree):
    outcome = solve(Instance(tree, Settings()), Settings(gap=1e-9))
    assert outcome.status == "optimal"
    return np.round(outcome.objective if tree.maximize else -outcome.objective, 7)
