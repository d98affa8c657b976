"""Train a Novomodelo case on one thread, and print the course of its bound as JSON.

usage: run_novomodelo.py CASE SECONDS

Times are CPU seconds from the end of its first iteration, so its set-up does not count.
"""

import json
import sys
import time

from novomodelo.run import run

HOURS = 744  # by which to_novomodelo.py multiplies the costs


def main(case: str, seconds: str) -> None:
    seen: list[tuple[float, float]] = []

    def is_over(iteration: dict) -> bool:
        seen.append((time.process_time(), iteration["lower_bound"] / HOURS))
        return seen[-1][0] - seen[0][0] > float(seconds)

    run(case, output_dir=f"{case}/out", threads=1, on_iteration=is_over)
    print(json.dumps({"set_up": seen[0][0], "trace": [(at - seen[0][0], bound) for at, bound in seen]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
