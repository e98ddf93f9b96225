"""What other programs call their columns. A new program is a new row."""

import re
from typing import NamedTuple


class Names(NamedTuple):
    """Patterns for a program's columns, in lower case.

    Attributes:
        program: Where a file's format tells which program wrote it, only that row applies.
        marks: In any other table it applies if these columns are there, and never if `None`.
        chains: Labels the chains.
        counters: Labels the draws, so that the rows may come in any order.
        per_chain: Is constant within a chain, and so tells apart chains that have no labels.
        divergent: Marks a divergent trajectory. A sampler in several parts has an array of them.
        log_weights: The logarithm of an importance weight.
        own: Describes the program's work and not the model, so is averaged only on request.
    """

    program: str
    marks: tuple[str, ...] | None = ()
    chains: str = ""
    counters: str = ""
    per_chain: str = ""
    divergent: str = ""
    log_weights: str = ""
    own: str = ""


_INDEX = r"(?:\[.*\])?"

PROGRAMS = (
    # And PyMC and NumPyro. `to_dataframe` puts the group before the name.
    Names(
        "ArviZ",
        chains="chain",
        counters="draw",
        divergent=rf"(?:diverging|divergent__){_INDEX}|\('sample_stats', 'diverging{_INDEX}'.*\)",
        own=".+__",
    ),
    Names("BlackJAX", divergent=f"is_divergent{_INDEX}"),
    Names("Stan", per_chain="stepsize__", divergent="divergent__", own=".+__"),
    Names("CmdStanPy", chains="chain__", counters="iter__|draw__"),
    Names("CmdStanPy", ("chain__",), own=".+__"),
    Names(
        "posterior", chains=r"\.chain", counters=r"\.iteration|\.draw", log_weights=r"\.log_weight"
    ),
    Names("MCMCChains", counters="iteration"),
    Names(
        "Turing",
        ("iteration", "numerical_error"),
        divergent="numerical_error",
        own="n_steps|is_accept|acceptance_rate|log_density|tree_depth|(?:nom_)?step_size"
        "|hamiltonian_energy|(?:max_)?hamiltonian_energy_error",
    ),
    Names("RevBayes", ("iteration", "replicate_id"), chains="replicate_id"),
    Names(
        "OpenMM",
        ("step",),
        own=r"progress \(%\)|speed \(ns/day\)|elapsed time \(s\)|time remaining",
    ),
    Names("LAMMPS", None, own="atoms|cpu|cpuleft|elapsed|elaplong|s/cpu|t/cpu|dt|part|timeoutleft"),
    Names("GetDist", None, own="minuslog(?:post|prior).*|chi2(?:__.*)?"),
)


def named_columns(keys: list[str], program: str, is_frame: bool) -> dict[str, list[int]]:
    """For each kind of column, the places of those that have a program's name for it.

    A frame keeps a sampler's own columns among its values, unless marks show whose it is.
    """
    keys = [key.strip('#"') for key in keys]  # as pandas reads the start of OpenMM's header
    if program:
        rows = [row for row in PROGRAMS if row.program == program]
    else:
        present = set(keys)
        rows = [row for row in PROGRAMS if row.marks is not None and present.issuperset(row.marks)]
    rows = [row._replace(own="") if is_frame and not row.marks else row for row in rows]
    places = {}
    for kind in Names._fields[2:]:
        pattern = re.compile("|".join(getattr(row, kind) or "$^" for row in rows))
        places[kind] = [place for place, key in enumerate(keys) if pattern.fullmatch(key)]
    return places
