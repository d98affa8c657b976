"""Multistage stochastic programs in which decisions change the probabilities of what happens next.

`load` and `compile` give a `Model`. Solving it gives a `Solution`, which holds a `Policy`.
The examples in the help of those names go on from this one:

>>> import mdsl
>>> model = mdsl.compile('''
...     stages 2
...     param price = 3
...     stage 1 { choice advertise in {no, yes}  var order >= 0  maximize -order - 5 * (advertise == yes) }
...     stage 2 {
...         random demand ~ {10: 0.25, 30: 0.75} if advertise == yes else {10: 0.75, 30: 0.25}
...         var sold <= demand  subject to stock: sold <= order  maximize price * sold
...     }''')
>>> solution = model.solve()
>>> policy = solution.policy
>>> print(policy)
stage 1: advertise = yes, order = 30
|- 25% demand = 10 -> sold = 10
`- 75% demand = 30 -> sold = 30
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mdsl.errors import ModelError, SolverError
from mdsl.version import __version__ as __version__

if TYPE_CHECKING:
    from mdsl.analysis.compare.comparison import Comparison
    from mdsl.analysis.replications import Replications
    from mdsl.analysis.sensitivity.result import Sensitivity
    from mdsl.analysis.sweep import Sweep
    from mdsl.loading import compile, load
    from mdsl.methods.solve_record import Alternative, SweepRow
    from mdsl.model import Model
    from mdsl.operating import decide, simulate
    from mdsl.results.decision import Decision
    from mdsl.results.policy import Paths, Policy, read_policy
    from mdsl.results.policy_node import Node, Outcome
    from mdsl.results.rule import Rule
    from mdsl.results.simulation import Simulation
    from mdsl.results.solution import Solution
    from mdsl.runtime.settings import Progress

__all__ = [
    "Alternative",
    "Comparison",
    "Decision",
    "Model",
    "ModelError",
    "Node",
    "Outcome",
    "Paths",
    "Policy",
    "Progress",
    "Replications",
    "Rule",
    "Sensitivity",
    "Simulation",
    "Solution",
    "SolverError",
    "Sweep",
    "SweepRow",
    "compile",
    "decide",
    "load",
    "read_policy",
    "simulate",
]

# Imported on first use, so that `mdsl --help` loads neither numpy nor a solver.
_HOMES = {
    "mdsl.analysis.compare.comparison": ["Comparison"],
    "mdsl.analysis.replications": ["Replications"],
    "mdsl.analysis.sensitivity.result": ["Sensitivity"],
    "mdsl.analysis.sweep": ["Sweep"],
    "mdsl.loading": ["compile", "load"],
    "mdsl.model": ["Model"],
    "mdsl.results.decision": ["Decision"],
    "mdsl.methods.solve_record": ["Alternative", "SweepRow"],
    "mdsl.results.policy": ["Paths", "Policy", "read_policy"],
    "mdsl.results.policy_node": ["Node", "Outcome"],
    "mdsl.results.rule": ["Rule"],
    "mdsl.operating": ["decide", "simulate"],
    "mdsl.results.simulation": ["Simulation"],
    "mdsl.results.solution": ["Solution"],
    "mdsl.runtime.settings": ["Progress"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home), name)
        raise AttributeError(f"module 'mdsl' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
