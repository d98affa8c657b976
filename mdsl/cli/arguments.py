"""The commands and their flags. Nothing here imports numpy or a solver."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from mdsl.errors import did_you_mean, fault
from mdsl.options import OPTIONS, Option
from mdsl.version import __version__

_COMMANDS = {
    "solve": "find the best policy, and say what to do now",
    "check": "find faults, and say how large the job is and which method would run",
    "explain": "show one node's rows and matrices",
    "export": "write the whole model as one program, in .lp or .mps",
    "compare": "the worth of each first choice, of adapting and of information",
    "sweep": "solve once for each value of a param",
    "sensitivity": "move each param by a share, and rank them by their effect",
    "decide": "follow a history, and say what to do at its last row",
    "simulate": "run the best policy and your own side by side, on drawn or recorded paths",
}
FILE_COMMANDS = {
    "examples": "list the example models, or write them out",
    "convert": "write a StochOptFormat or .pomdp file as a model with its tables",
}
RUNNING = ("decide", "simulate")  # these take a policy file too
_FLAGS = {f"--{name.replace('_', '-')}": option for name, option in OPTIONS.items() if option.commands}
_JSON: dict[str, Any] = {"action": "store_true", "help": "print one JSON object and nothing else"}
_LIMIT: dict[str, Any] = {
    "action": "append",
    "default": [],
    "metavar": "NAME=N",
    "help": "raise a limit on size; repeatable",
}
_EXIT_CODES = """exit codes:
  0 optimal, estimated or done   1 solver failure   2 fault in the call, model or data
  3 infeasible   4 unbounded   5 stopped at a limit   130 interrupted"""


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise fault(message, hint=f"`{self.prog} --help` lists what it takes")


class _LastCounts(argparse.Action):
    """Stores the one value of a flag, and notes an earlier one that it replaces."""

    earlier: Any = None

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: Any,
        flag: str | None = None,
    ) -> None:
        if self.earlier not in (None, value):
            namespace.replaced.append(f"`{flag} {self.earlier}` is ignored, as `{flag} {value}` replaces it")
        self.earlier = value
        setattr(namespace, self.dest, value)


def parse(words: list[str]) -> argparse.Namespace:
    parser = _ArgumentParser(
        prog="mdsl",
        description="Multistage stochastic programs in which decisions change the probabilities.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mdsl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    words, known = _command_first(words), _COMMANDS | FILE_COMMANDS
    if words and not words[0].startswith("-") and words[0] not in known:
        hint = did_you_mean(words[0], known) or f"to solve a model: mdsl solve {words[0]}"
        raise fault(f"unknown command `{words[0]}`", hint=hint)
    for name, summary in known.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:
            (_add_file_flags if name in FILE_COMMANDS else _add_flags)(command, name)
    arguments, unknown = parser.parse_known_args(words or ["--help"])
    arguments.idle, unknown = _idle_flags(unknown)
    if unknown:
        flags = commands.choices[arguments.command]._option_string_actions
        hint = (
            did_you_mean(unknown[0].partition("=")[0], flags)
            or f"`mdsl {arguments.command} --help` lists what it takes"
        )
        raise fault(f"`mdsl {arguments.command}` does not take `{unknown[0]}`", hint=hint)
    return arguments


def _command_first(words: list[str]) -> list[str]:
    """`mdsl help solve` and `mdsl --json solve ...` mean what they seem to."""
    if words[:1] == ["help"]:
        return [*words[1:2], "--help"]
    if words[:1] in (["--json"], ["--verbose"]):
        return [*words[1:], words[0]]
    return words


def _idle_flags(unknown: list[str]) -> tuple[list[str], list[str]]:
    """The flags that only steer a solve, and the other words. So `check` runs on the line of a `solve`."""
    parser = _ArgumentParser(prog="mdsl solve", add_help=False, allow_abbrev=False)
    for flag, option in _FLAGS.items():
        if option.may_idle:
            parser.add_argument(flag, dest=flag)
    found, rest = parser.parse_known_args(unknown)
    return [flag for flag, value in vars(found).items() if value is not None], rest


def _add_file_flags(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    if name == "examples":
        add("--copy", metavar="DIR", help="write them to this folder; no file of yours is replaced")
    else:
        add("model", metavar="FILE", help="a .sof.json or .pomdp file, which may be gzipped")
        add("-o", "--output", required=True, metavar="FILE", help="a name that ends in .mdsl")
        add("--limit", **_LIMIT)
    add("--json", **_JSON)


def _add_flags(command: argparse.ArgumentParser, name: str) -> None:
    command.register("action", None, _LastCounts)
    command.set_defaults(replaced=[])
    add = command.add_argument
    if name in RUNNING:
        add("model", metavar="SOURCE", help="a .mdsl file, or a policy file that holds its model")
        add(
            "--history",
            required=name == "decide",
            metavar="FILE",
            help="a table with a row for each stage so far",
        )
        what = "the decision" if name == "decide" else "a row for each policy, path and stage"
        add("-o", "--output", metavar="FILE", help=f"write {what}, as .csv, .json, .parquet or .xlsx")
    else:
        add("model", metavar="MODEL", help="a .mdsl, .sof.json or .pomdp file, or a problem in SMPS")
    if name == "simulate":
        add("--only", action="append", metavar="NAME", help="run only this policy; repeatable")
        add("--paths", type=int, metavar="N", help="how many to draw (default: 1000)")
        add("--seed", type=int, default=0, metavar="N", help="of the paths (default: 0)")
        add("--fresh", action="store_true", help="draw from the laws, and not from the model's samples")
        add("--stages", type=int, metavar="N", help="end the paths after so many")
    if name == "explain":
        add(
            "--node",
            default="root",
            metavar="ID",
            help="root, a name in the tree's table, or a path such as c2o1.c1o3",
        )
    if name == "export":
        add("-o", "--output", required=True, metavar="FILE", help="a name that ends in .lp or .mps")
    if name == "sweep":
        add(
            "--over",
            action="append",
            required=True,
            metavar="NAME=1,2,3",
            help="a set, param or entry, and its values, such as 0.1..0.5 by 0.1; repeat it for a grid",
        )
    if name == "sensitivity":
        add("--by", default="0.1", metavar="SHARE", help="how far to move, as 0.1 or 10%% (default: 0.1)")
        add("--param", action="append", metavar="NAME", help="move only this param or entry; repeatable")
        add("--entries", type=int, default=4, metavar="N", help="move singly up to N entries (default: 4)")
        add("--steps", type=int, default=10, metavar="N", help="halvings to find a switch (default: 10)")
    if name == "solve":
        add("--policy", metavar="FILE", help="write the whole policy as .csv, .json, .parquet or .xlsx")
        add("--rule", action="store_true", help="print the policy as a table from what matters to what to do")
        add("--cuts", metavar="FILE", help="write the model with its cuts, even if the policy is listed")
        add("--prices", action="store_true", help="work out the shadow prices even if that takes long")
    if name in ("solve", "sweep", "sensitivity", "simulate"):
        add("--report", metavar="FILE.html", help="write a page to read")
    if name in ("solve", "compare"):
        add("--replications", type=int, metavar="N", help="solve a sampled model under N seeds")
    add("--json", **_JSON)

    add = command.add_argument_group("data").add_argument
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="replace a set, param or entry")
    add("--data", metavar="DIR", help="where the model's tables are")
    add("--time-file", metavar="FILE", help="the time file of an SMPS problem")
    add("--stoch-file", metavar="FILE", help="the stoch file of an SMPS problem")
    add("--limit", **_LIMIT)

    solving = command.add_argument_group("solving")
    for flag, option in _FLAGS.items():
        if name in option.commands:
            group = command if set(option.commands) == set(_COMMANDS) else solving
            group.add_argument(flag, **_keywords(option))


def _keywords(option: Option) -> dict[str, Any]:
    """For `add_argument`. The value is checked later, as one from Python is."""
    if option.type is bool:
        return {"action": "store_true", "help": option.help}
    if option.type is list:
        return {"action": "append", "default": [], "metavar": option.metavar, "help": option.help}
    text = f"{option.help} (default: {option.default})" if option.choices else option.help
    metavar = option.metavar or "|".join(option.choices)
    return {"type": option.type, "default": option.default, "metavar": metavar, "help": text}
