"""What each test and rule of the process alarm earns: the scores with each switched off in turn."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from copy import deepcopy
from unittest.mock import patch

import numpy as np

from benchmarks import Figure, faults, plants
from monitor.methods.expected import learning, limits
from monitor.methods.expected.blocks import CHANGE, LEVEL, MOVE, SWING
from monitor.stages.process import policy, sensitivity, training

COLUMNS = (*faults.TARGETS, *plants.TARGETS)


def _policy(**constants: float) -> AbstractContextManager:
    return patch.object(policy, "POLICY", policy.POLICY._replace(**constants))


def _limits(change: Callable) -> AbstractContextManager:
    """Let a function alter each tag's limits."""
    return patch.object(learning, "limits_of", lambda *a, **k: change(limits.limits_of(*a, **k)))


def _without(test: int) -> AbstractContextManager:
    off = (np.arange(4) == test)[:, None]
    return _limits(lambda own: own._replace(tests=np.where(off, np.inf, own.tests)))


def _without_charts() -> AbstractContextManager:
    fit = training.fit_process_model

    def silent(*arguments):
        found = fit(*arguments)
        found.learned["trust"]["votes"] = []
        return found

    return patch.object(training, "fit_process_model", silent)


SWITCHES: dict[str, Callable[[], AbstractContextManager]] = {
    "nothing": nullcontext,
    "the level test": lambda: _without(LEVEL),
    "the change test": lambda: _without(CHANGE),
    "the swing test": lambda: _without(SWING),
    "the charts": _without_charts,
    "a tag's own past": lambda: _limits(lambda own: own._replace(own_past=np.array(False))),
    "the reading's own limit": lambda: _without(MOVE),
    "agreement of the reading": lambda: _policy(agreement=0.0),
    "the limits' ceiling": lambda: patch.object(limits, "CEILING", math.inf),
    "clearing recurring peaks": lambda: patch.object(limits, "HEADROOM", 0.0),
    "wider limits for slow tags": lambda: patch.object(limits, "SLOW", 0.0),
    "the floor of a wandering tag": lambda: patch.object(limits, "OWN_FLOOR", limits.FLOOR),
    "large by limits": lambda: _policy(large_limits=math.inf),
    "small within its usual range": lambda: _limits(lambda own: own._replace(usual=np.zeros(2))),
    "telling of growth": lambda: _policy(worse=1e9),
    "telling of a further jump": lambda: _policy(further=1e9),
    "clearing by age": lambda: _policy(age=10**9),
    "grouping": lambda: _policy(together=0, together_if_slow=0, longest_spread=0),
    "time for an upset to spread": lambda: _policy(longest_spread=0),
    "the longer off-delay": lambda: _policy(held_longer=1),
}


def run(quick: bool) -> Iterator[Figure]:
    print(f"    {'Switched off':<30}" + " | ".join(COLUMNS))
    with ExitStack() as stack:  # no switch changes what these work out
        stack.enter_context(patch.object(sensitivity, "assess", lambda *_: None))
        regress = learning.regress
        once = _once(lambda *a: list(regress(*a)), lambda levels, *_: levels)
        stack.enter_context(patch.object(learning, "regress", once))
        once = _once(training.fit_process_model, lambda _, history: history.values)
        stack.enter_context(patch.object(training, "fit_process_model", once))
        rows = {}
        for name in list(SWITCHES)[: 3 if quick else None]:
            with SWITCHES[name]():
                real, long = faults.scores()[1], plants.scores(1)[1]
            rows[name] = [*map(real.get, faults.TARGETS), *map(long.get, plants.TARGETS)]
            print(f"    {name:<30}" + "".join(f"{one:7.1f}" for one in rows[name]), flush=True)
    idle = sum(np.allclose(row, rows["nothing"], atol=0.05) for row in rows.values()) - 1
    yield Figure("Tests and rules that change no figure", idle, at_most=0)


def _once(function: Callable, table: Callable) -> Callable:
    """Remember what a function gave for the table among its arguments."""
    known = {}

    def remembered(*arguments):
        if (key := hash(table(*arguments).tobytes())) not in known:
            known[key] = function(*arguments)
        return deepcopy(known[key])

    return remembered
