"""The public surface of whichever jregen is imported, as plain data.

`data/surface.json` is this file's output at commit 9a9fb01, and `surface-COMMIT.json` that of a
later release. Never regenerate them.
"""

import argparse
import dataclasses
import inspect
import json
import re
from types import ModuleType

import jregen
from jregen.cli._parser import make_parser

# Of a method; the reference omits them.
DRIVERS_ONLY = {"needs", "start", "update", "finish", "variance"}


def parameters(function):
    def default(parameter):
        shown = re.sub(r"\s", "", repr(parameter.default))
        return None if parameter.default is parameter.empty else shown

    every = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, default(x)] for x in every if x.name != "self"]


def describe(name, thing):
    """Each name under this one, with its parameters if it can be called."""
    if not inspect.isclass(thing):
        yield name, parameters(thing) if callable(thing) else None
        return
    is_result = issubclass(thing, Warning | jregen.Status) or hasattr(thing, "reliable")
    builder = thing.__init__ if dataclasses.is_dataclass(thing) else thing
    yield name, None if is_result else parameters(builder)
    members = dict.fromkeys(getattr(thing, "__dataclass_fields__", ()))
    for base in (base for base in thing.__mro__ if base.__module__.startswith("jregen")):
        members |= vars(base)
    hidden = DRIVERS_ONLY if hasattr(thing, "needs") else ()
    for member in (x for x in members if x[0] != "_" and x not in hidden):
        found = getattr(thing, member, None)
        is_routine = inspect.isfunction(found) or inspect.ismethod(found)
        yield f"{name}.{member}", parameters(found) if is_routine else None


def names():
    modules = [x for name in jregen.__all__ if isinstance(x := getattr(jregen, name), ModuleType)]
    return {
        name: signature
        for module in (jregen, *modules)
        for own in module.__all__
        for name, signature in describe(f"{module.__name__}.{own}", getattr(module, own))
    }


def flags(parser=None, command="jregen"):
    found = {}
    for action in (parser or make_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                found |= flags(own, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.metavar or action.dest]:
            found[f"{command} {flag}"] = {
                "takes_value": action.nargs != 0,
                "required": action.required,
                "choices": list(action.choices or ()),
                "default": None if action.default is None else str(action.default),
            }
    return found


if __name__ == "__main__":
    statuses = {status.name: status.value for status in jregen.Status}
    surface = {"names": names(), "flags": flags(), "statuses": statuses}
    print(json.dumps(surface, sort_keys=True).replace('"jregen', '\n"jregen'))
