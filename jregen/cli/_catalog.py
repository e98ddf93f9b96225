"""The command's models: the built-in ones, described without importing any, and those in files."""

import contextlib
import functools
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jregen.cli._arguments import UsageError, number, numbers, whole


class Parameter(NamedTuple):
    """A flag. `kind` converts its text, or is `bool` for a switch, or lists the choices."""

    default: Any
    kind: Any
    help: str


class Observable(NamedTuple):
    """The columns' names, and a function of the position, or `None` for the model's own."""

    columns: list[str]
    function: Callable[[Any], Any] | None = None


class Entry(NamedTuple):
    """`build` is a class in `jregen.models`, or a function of that module and the parameters."""

    build: str | Callable[..., Any]
    summary: str
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]


def _own(name: str) -> dict[str, Observable]:
    return {name: Observable([name])}


def _birth_death(models: Any, up: Any, down: Any, size: int | None, start: int) -> Any:
    has_list = isinstance(up, tuple) or isinstance(down, tuple)
    return models.BirthDeath(up, down, size or (None if has_list else 10), start)


# A checkpoint knows a built-in observable by the name of its function.
def _rates(position: Any) -> Any:
    return position.rates


def _beta(position: Any) -> Any:
    return position.beta


def _whole_position(position: Any) -> Any:
    return position


_PUMPS = [f"pump {index}" for index in range(1, 11)]
_ATOMS = Parameter(1, whole(1, 2048), "how many cells regenerate")
_LOAD = Parameter(0.5, number, "the arrival rate; the service rate is 1")
_LAWS = ("exponential", "erlang", "uniform", "fixed")

MODELS = {
    "pump": Entry(
        "Pump",
        "Gibbs sampler for the failure rates of ten nuclear pumps",
        {"atoms": _ATOMS},
        {
            "last": Observable(_PUMPS[-1:]),
            "rates": Observable(_PUMPS, _rates),
            "beta": Observable(["beta"], _beta),
            "all": Observable([*_PUMPS, "beta"], _whole_position),
        },
    ),
    "two-state": Entry(
        "TwoState",
        "chain on 0 and 1",
        {"flip": Parameter(0.1, number, "the chance of changing state")},
        _own("state"),
    ),
    "waiting-times": Entry(
        lambda models, load, classical: models.WaitingTimes(load, accelerated=not classical),
        "customers' waits in the M/M/1 queue",
        {
            "load": _LOAD,
            "classical": Parameter(False, bool, "regenerate only when a customer does not wait"),
        },
        _own("wait"),
    ),
    "single-server": Entry(
        "SingleServer",
        "customers in the GI/G/1 queue, in continuous time",
        {
            "load": _LOAD,
            "arrivals": Parameter("exponential", _LAWS, "the law of the time between arrivals"),
            "service": Parameter("exponential", _LAWS, "the law of a service time"),
        },
        _own("customers"),
    ),
    "independent": Entry(
        "Independent",
        "independent standard normal draws",
        {"weight": Parameter(1.0, number, "the weight of every draw")},
        _own("value"),
    ),
    "autoregressive": Entry(
        "Autoregressive",
        "AR(1) with standard normal noise",
        {"coefficient": Parameter(0.5, number, "between -1 and 1"), "atoms": _ATOMS},
        _own("value"),
    ),
    "autoregressive2": Entry(
        "Autoregressive2",
        "AR(2) with standard normal noise, which regenerates over two steps",
        {
            "first": Parameter(0.5, number, "the coefficient of the last value"),
            "second": Parameter(0.3, number, "the coefficient of the one before"),
        },
        _own("value"),
    ),
    "ehrenfest": Entry(
        "Ehrenfest",
        "balls moved between two urns",
        {"size": Parameter(8, whole(1, 2047), "the number of balls")},
        _own("state"),
    ),
    "birth-death": Entry(
        _birth_death,
        "steps up and down on a line of states",
        {
            "up": Parameter(0.3, numbers, "the chance of a step up, or a list with one per state"),
            "down": Parameter(0.5, numbers, "the same for a step down"),
            "size": Parameter(None, whole(1, 2048), "states (default: as listed, or 10)"),
            "start": Parameter(0, whole(0), "the state before the first move"),
        },
        _own("state"),
    ),
    "lazy-walk": Entry(
        "LazyWalk",
        "lazy walk on a complete graph",
        {"size": Parameter(10, whole(2), "the number of states")},
        _own("state"),
    ),
    "inventory": Entry(
        "Inventory",
        "stock under an (s, S) policy",
        {
            "reorder": Parameter(2, int, "the level s"),
            "capacity": Parameter(10, int, "the level S"),
            "demand": Parameter((0, 0.4, 0.3, 0.2, 0.1), numbers, "chances of 0, 1, 2, ..."),
        },
        _own("stock"),
    ),
    "repairable": Entry(
        "Repairable",
        "components that fail and are repaired, in continuous time",
        {
            "components": Parameter(4, whole(1, 2047), "how many there are"),
            "failure": Parameter(0.2, number, "the failure rate of each; the repair rate is 1"),
        },
        {"availability": Observable(["up", "down"])},
    ),
    "circle-walk": Entry(
        "CircleWalk",
        "walk on a circle with Cauchy steps",
        {"scale": Parameter(0.1, number, "the median length of a step")},
        _own("position"),
    ),
}


def entry(model: str) -> Entry:
    """That of a built-in name, or of `file.py:name`, whose columns are not known until it loads."""
    own = Entry(lambda _: load(model), "a chain of your own", {}, {"own": Observable([])})
    return MODELS.get(model, own)


def load(reference: str) -> Any:
    """What `file.py:name` stands for. This runs the file."""
    file, _, name = reference.rpartition(":")
    if not (file and name.isidentifier()):
        raise UsageError(f"{reference!r} must be a file and a name in it, as in file.py:name.")
    if not Path(file).is_file():
        raise ValueError(f"{file}: there is no such file.")
    module = _run_file(Path(file).resolve(), Path(file).read_bytes())
    if not hasattr(module, name):
        own = [x for x, y in vars(module).items() if x[0] != "_" and not isinstance(y, ModuleType)]
        raise ValueError(f"{file} defines no {name!r}. It has: {', '.join(own[:12]) or 'nothing'}.")
    return getattr(module, name)


@functools.cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    """Once, although a model and a method may both come from it. It can import its neighbours."""
    module = ModuleType(f"_jregen_own_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Dataclasses, and so chains, look themselves up there.
    sys.path.insert(0, str(path.parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        where = "".join([f", line {x.lineno}" for x in frames if x.filename == str(path)][-1:])
        raise ValueError(f"{path.name}{where}: {type(error).__name__}: {error}") from error
    return module
