"""Write docs/reference.md from the signatures and docstrings of the public names."""

import argparse
import collections
import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import jregen
from jregen._files import replacing

REFERENCE = Path(__file__).resolve().parent.parent / "docs" / "reference.md"
HEAD = """# Every public name

`python scripts/build_reference.py` writes this page from the docstrings. What it lists is public.
"""
# Those of a chain are described once, under AbstractChain; those of a method serve the drivers.
PROTOCOL = {
    "draw",
    "log_density",
    "init",
    "noise",
    "step",
    "position",
    "observe",
    "traits",
    "valid",
}
INTERNAL = {"needs", "start", "update", "finish", "variance"}


def signature(function: Any) -> str:
    """The parameters with their defaults, but without annotations."""
    full = inspect.signature(function)
    public = [x for x in full.parameters.values() if x.name != "self" and x.name[0] != "_"]
    shown = [x.replace(annotation=x.empty) for x in public]
    return str(full.replace(parameters=shown, return_annotation=full.empty))


def prose(documented: Any) -> str:
    """A docstring, with its sections as Markdown lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(documented.__doc__ or ""))
    text = re.sub(r"(?m)^(Args|Attributes|Returns|Raises):$", r"*\1*\n", text)
    text = re.sub(r"(?m)^ {4}(\w+): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^ {4}", "", text)


def members(kind: type, described_under: dict[Any, str]) -> list[str]:
    """A list item for each public method and property. An inherited one is described only once."""
    hidden = set() if kind is jregen.AbstractChain else PROTOCOL
    hidden = hidden | (INTERNAL if hasattr(kind, "needs") else set())
    found: dict[str, Any] = {}
    for base in (base for base in kind.__mro__ if base.__module__.startswith("jregen")):
        found = vars(base) | found
    items, inherited = [], collections.defaultdict(list)
    for name, member in sorted(found.items()):
        is_routine = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        if name[0] == "_" or name in hidden or not (is_routine or isinstance(member, property)):
            continue
        head, text = name + (signature(getattr(kind, name)) if is_routine else ""), prose(member)
        first = described_under.setdefault(member, kind.__name__)
        if first == kind.__name__:
            items.append(f"- `{head}`: " + text.replace("\n", "\n  ").replace("  \n", "\n"))
        else:
            inherited[first].append(f"`{head}`")
    for first, heads in inherited.items():
        items.append(f"- {', '.join(heads)}: As in [`{first}`](#{first.lower()}).")
    return items


def entry(name: str, thing: Any, described_under: dict[Any, str]) -> str:
    if thing is jregen.Status:
        codes = ", ".join(f"[`{x.name}`](statuses.md#{x.name.lower()}) ({x.value})" for x in thing)
        return "\n\n".join([f"### {name}", prose(thing), f"{codes}."])
    if not callable(thing):
        return f"### {name}\n\n`{thing!r}`"
    is_class = inspect.isclass(thing)
    is_result = is_class and (issubclass(thing, Warning) or hasattr(thing, "reliable"))
    call = (
        ""
        if is_result
        else signature(thing.__init__ if hasattr(thing, "__dataclass_fields__") else thing)
    )
    listed = members(thing, described_under) if is_class else []
    parts = [
        f"### {name}",
        f"`{name}{call}`" * bool(call),
        prose(thing),
        "*Members*" * bool(listed),
    ]
    return "\n\n".join(filter(None, [*parts, "\n".join(listed)]))


def reference() -> str:
    everything = {name: getattr(jregen, name) for name in vars(jregen)["__all__"]}
    modules = [jregen, *(x for x in everything.values() if isinstance(x, ModuleType))]
    parts, seen = [HEAD.strip()], set()
    described_under: dict[Any, str] = {}
    for module in modules:
        parts += [f"## {module.__name__}", prose(module).split("\n\n")[0]]
        for name in sorted(module.__all__, key=str.casefold):
            thing = getattr(module, name)
            if not isinstance(thing, ModuleType) and id(thing) not in seen:
                parts.append(entry(name, thing, described_under))
                seen.add(id(thing))
    return "\n\n".join(parts) + "\n"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=REFERENCE, help="the file to write")
    with replacing(parser.parse_args(argv).out) as scratch:
        scratch.write_text(reference(), encoding="utf-8")


if __name__ == "__main__":
    main()
