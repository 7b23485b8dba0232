"""Finds, in the text of compiled code, sums across CPU devices that could wait for each other for ever.

XLA orders a CPU's collectives only by when they start, and a loop has started long before its last one. So one device
can wait inside a loop while another waits outside it, and the process aborts. No option of XLA's rules that out.
"""

import functools
import itertools
import re

_COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\(")
_LOOP_OR_BRANCH = re.compile(r" (while|conditional|call)\(")
_FUNCTION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r"^ +(?:ROOT )?%(\S+) =(.*)$", re.MULTILINE)
_NAME = re.compile(r"%([\w.\-]+)")


def unordered_pairs(compiled_text: str) -> list[tuple[str, str]]:
    """Return the pairs of steps that both hold a collective, one or both in a loop, and do not wait for each other."""
    functions = {name: dict(_STEP.findall(body)) for name, body in _FUNCTION.findall(compiled_text)}

    @functools.cache
    def communicates(step: str) -> bool:
        """Say whether a step is a collective, or calls a function that holds one."""
        called = _NAME.findall(step) if _LOOP_OR_BRANCH.search(step) else []
        inner = [one for name in called for one in functions.get(name, {}).values()]
        return bool(_COLLECTIVE.search(step)) or any(map(communicates, inner))

    pairs = []
    for steps in functions.values():
        communicating = [name for name, step in steps.items() if communicates(step)]
        awaited = _awaited(steps, set(communicating))
        for first, second in itertools.combinations(communicating, 2):
            if first not in awaited[second] and _LOOP_OR_BRANCH.search(steps[first] + steps[second]):
                pairs.append((first, second))
    return pairs


def _awaited(steps: dict[str, str], among: set[str]) -> dict[str, set[str]]:
    """Return, for each step, the steps `among` these whose results it needs, directly or through others."""
    awaited: dict[str, set[str]] = {}
    for name, step in steps.items():
        inputs = [one for one in _NAME.findall(step.partition("control-predecessors")[0]) if one in awaited]
        awaited[name] = among.intersection(inputs).union(*(awaited[one] for one in inputs))
    return awaited
