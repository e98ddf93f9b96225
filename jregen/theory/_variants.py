"""The versions of the estimator that the closed forms and the limit laws cover."""

from typing import Literal

LastCycle = Literal["counted", "dropped"]
Centring = Literal["true", "estimated"]


def check_variant(last_cycle: LastCycle, centring: Centring) -> None:
    """Refuse unknown names, and the one pair that has no agreed meaning."""
    if last_cycle not in ("counted", "dropped"):
        raise ValueError(f"last_cycle must be 'counted' or 'dropped', but is {last_cycle!r}.")
    if centring not in ("true", "estimated"):
        raise ValueError(f"centring must be 'true' or 'estimated', but is {centring!r}.")
    if (last_cycle, centring) == ("dropped", "estimated"):
        raise ValueError(
            "With the last cycle dropped, the formulas are known only at the true mean: use "
            "centring='true' or last_cycle='counted'."
        )
