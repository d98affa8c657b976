"""The football problem in numpy: its tree, a recursion written for it alone, and the tree as tables.

python -m benchmarks.peers.football CLUB SQUADS SAMPLES STAGES [--own-stream | --write FOLDER]
"""

from __future__ import annotations

import argparse
import csv
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

SALARY, SELLING, PURCHASE, RATE = 0.1, 0.9, 1.22, 0.07
VOLATILITY, CORRELATION, SEED = 0.25, 0.8, 1

Noise = Callable[[int, int, int, int], tuple[np.ndarray, np.ndarray]]


@dataclass
class Instance:
    """Node k of a stage has the parent k // (squads * samples), and starts with squad k // samples %
    squads.
    """

    players: list[str]
    member: np.ndarray  # [squad, player]
    budget: float
    samples: int
    values: list[np.ndarray]  # per stage [node, player]

    def held(self, stage: int) -> np.ndarray:
        return np.arange(len(self.values[stage])) // self.samples % len(self.member)

    def stage_data(self, stage: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Worth [node, squad], transfer cost [node, from, to] and money to spend [node].

        The root's stage is 0.
        """
        value, member = self.values[stage], self.member
        bought = member[None] * (1 - member[:, None])
        net = PURCHASE * bought - SELLING * bought.transpose(1, 0, 2)
        growth = np.zeros(len(value))
        if stage:
            squad = member[self.held(stage)]
            before = self.values[stage - 1].repeat(len(member) * self.samples, axis=0)
            growth = (value * squad).sum(1) / (before * squad).sum(1) - 1
        return value @ member.T, np.tensordot(value, net, (1, 2)), self.budget * (1 + growth.clip(0))


def numpy_noise() -> Noise:
    stream = np.random.RandomState(SEED)

    def draw(parents: int, squads: int, samples: int, players: int) -> tuple[np.ndarray, np.ndarray]:
        shape = (parents, squads, samples)
        return stream.standard_normal((*shape, 1)), stream.standard_normal((*shape, players))

    return draw


def mdsl_noise() -> Noise:
    """The random numbers of `football.mdsl`, so that a peer solves the very same tree."""
    from mdsl.evaluation.draws import sampling

    keys = [sampling.root_key(SEED)]

    def draw(parents: int, squads: int, samples: int, players: int) -> tuple[np.ndarray, np.ndarray]:
        parent, squad, sample = np.indices((parents, squads, samples)).reshape(3, -1)
        keys.append(sampling.branch_key(sampling.branch_key(keys[-1][parent], squad), sample))
        form, luck = (
            sampling.normals(sampling.named_key(keys[-1], name), count).T
            for name, count in (("form", 1), ("luck", players))
        )
        return form.reshape(parents, squads, samples, 1), luck.reshape(parents, squads, samples, players)

    return draw


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def sample(club: Path, squads: int, samples: int, stages: int, noise: Noise) -> Instance:
    rows = _rows(club / "players.csv")
    players = [row["player"] for row in rows]
    age = np.array([float(row["age"]) for row in rows])
    member = np.zeros((squads, len(players)))
    for row in _rows(club / "squads.csv"):
        if int(row["squad"]) <= squads:
            member[int(row["squad"]) - 1, players.index(row["player"])] = float(row["member"])
    loading = np.sqrt(CORRELATION) * member[:, None, :]
    values = [np.array([[float(row["price"]) for row in rows]])]
    for stage in range(2, stages + 1):
        form, luck = noise(len(values[-1]), squads, samples, len(players))
        shock = loading * form + np.sqrt(1 - loading**2) * luck
        drift = 0.015 * (29 - age - stage) - VOLATILITY**2 / 2
        grown = values[-1][:, None, None, :] * np.exp(drift + VOLATILITY * shock)
        values.append(grown.reshape(-1, len(players)))
    return Instance(players, member, float(_rows(club / "club.csv")[0]["budget"]), samples, values)


def optimum(instance: Instance) -> float:
    stages, squads = len(instance.values), len(instance.member)
    future = None
    for stage in reversed(range(stages)):
        worth, transfer, money = instance.stage_data(stage)
        cost = transfer[np.arange(len(worth)), instance.held(stage)]
        if future is None:
            future = worth / (1 + RATE ** (stages + 1))
        gain = np.where(cost <= money[:, None], (1 - SALARY) * worth - cost + future, -np.inf)
        if stage:
            future = gain.max(1).reshape(-1, squads, instance.samples).mean(2) / (1 + RATE ** (stage + 1))
    return float(gain.max())


def write(instance: Instance, club: Path, folder: Path) -> None:
    """The tables of `football_table.mdsl`, with values to four decimals."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("players.csv", "squads.csv", "club.csv"):
        shutil.copyfile(club / name, folder / name)
    fan, first, first_parent = len(instance.member) * instance.samples, 0, 0
    with (
        (folder / "nodes.csv").open("w", encoding="utf-8") as nodes,
        (folder / "values.csv").open("w", encoding="utf-8") as values,
    ):
        nodes.write("node,parent,team,probability\n0,,,1\n")
        values.write("node,player,value\n")
        for stage, table in enumerate(instance.values):
            for k, (row, held) in enumerate(zip(table.round(4).tolist(), instance.held(stage), strict=True)):
                if stage:
                    nodes.write(
                        f"{first + k},{first_parent + k // fan},{held + 1},{1 / instance.samples!r}\n"
                    )
                values.writelines(
                    f"{first + k},{p},{v}\n" for p, v in zip(instance.players, row, strict=True)
                )
            first_parent, first = first, first + len(table)


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("club", type=Path)
    for name in ("squads", "samples", "stages"):
        parser.add_argument(name, type=int)
    return parser


def instance_of(arguments: argparse.Namespace, noise: Noise) -> Instance:
    return sample(arguments.club, arguments.squads, arguments.samples, arguments.stages, noise)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument(
        "--own-stream", action="store_true", help="sample with numpy's generator, not as mdsl does"
    )
    parser.add_argument("--write", type=Path)
    given = parser.parse_args()
    made = instance_of(given, numpy_noise() if given.own_stream else mdsl_noise())
    if given.write:
        write(made, given.club, given.write)
    print(json.dumps({"status": "optimal", "objective": optimum(made)}))
