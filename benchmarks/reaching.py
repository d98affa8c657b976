"""Solve brazil.mdsl until its bound reaches a target. Without a policy, that is a failure.

usage: python -m benchmarks.reaching DATA_FOLDER MONTHS TARGET WORKERS
"""

from __future__ import annotations

import json
import os
import sys
import threading
from pathlib import Path


def main(folder: str, months: str, target: str, workers: str) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
    import mdsl

    reached = threading.Event()

    def watch(news: mdsl.Progress) -> None:
        if news.bound is not None and news.bound >= float(target):
            reached.set()

    model = mdsl.load(Path(__file__).parent / "models/brazil.mdsl", {"T": int(months)}, folder)
    found = model.solve(gap=0, workers=int(workers), progress=watch, interrupt=reached)
    print(
        json.dumps(
            {"status": found.status if found.policy is not None else "failed", "objective": found.bound}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
