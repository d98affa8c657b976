"""Time a solve on one worker without start-up: a short solve of the same model goes first.

usage: python -m benchmarks.warm CHECKOUT MODEL SIZES_AS_JSON GAP_AS_JSON
"""

from __future__ import annotations

import json
import os
import sys
import time


def main(checkout: str, path: str, sizes: str, gap: str) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
    sys.path.insert(0, checkout)
    import mdsl

    options = {"workers": 1} | ({} if gap == "null" else {"gap": float(gap)})
    mdsl.load(path, json.loads(sizes)).solve(time_limit=2, **options)
    model, began = mdsl.load(path, json.loads(sizes)), time.perf_counter()
    found = model.solve(**options)
    seconds = time.perf_counter() - began
    print(json.dumps({"status": found.status, "objective": found.objective, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
