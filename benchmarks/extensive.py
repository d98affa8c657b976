"""mdsl's monolithic model: built only, or given to HiGHS as it is, with none of mdsl's own search.

python -m benchmarks.extensive MODEL [--build-only] [--data DIR] [--set NAME=VALUE ...]
"""

from __future__ import annotations

import argparse
import json

import mdsl
from mdsl.cli import values
from mdsl.methods.monolithic.method import formulate
from mdsl.methods.protocol import Instance
from mdsl.runtime.settings import Settings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--build-only", action="store_true")
    parser.add_argument("--data")
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    tree, settings = mdsl.load(given.model, values.data(given.set), given.data)._tree, Settings()
    instance = Instance(tree, settings)
    program = formulate(instance, whole=False).program
    if given.build_only:
        print(json.dumps({"status": "built"}))
        return

    import highspy

    highs, rows = highspy.Highs(), program.rows
    highs.silent()
    highs.addVars(len(program.lower), program.lower, program.upper)
    highs.changeColsCost(len(program.lower), range(len(program.lower)), -program.objective)
    highs.addRows(
        len(rows.lower), rows.lower, rows.upper, len(rows.values), rows.starts[:-1], rows.columns, rows.values
    )
    highs.run()
    value = (program.offset - highs.getObjectiveValue()) * instance.graph.units.money
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    print(json.dumps({"status": status, "objective": value if tree.maximize else -value}))


if __name__ == "__main__":
    main()
