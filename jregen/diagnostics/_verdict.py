"""The result of a weight check."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

from jregen.diagnostics._dependence import Dependence

Verdict = Literal["passed", "failed", "inconclusive"]

FALSE_ALARM = 1e-3
FEWEST_TO_FAIL = 100
FEWEST_TO_PASS = 400
_COVERED_FRACTION = 0.9


@dataclasses.dataclass(frozen=True, repr=False)
class WeightCheck:
    """What a weight check found. It is true only if it passed, and prints its `message`.

    Attributes:
        verdict: "passed", "failed", or "inconclusive" if there was too little to go on.
        message: The evidence, and what to do.
        score: The largest |z|, each z being about standard normal for sound weights; NaN if none.
        p_value: A bound on the chance of evidence this strong from sound weights; NaN if none.
        atoms: The verdict on each atom that had any weight.
    """

    verdict: Verdict
    message: str
    score: float = float("nan")
    p_value: float = float("nan")
    atoms: Mapping[int, Verdict] = dataclasses.field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether the verdict is "passed"."""
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"Weight check {self.verdict}. {self.message}"


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What one atom offers."""

    weight: float
    count: float  # the effective number of weighted moves, (Σw)² / Σw²
    dependence: Dependence | None


def judge(evidence: Mapping[int, Evidence]) -> WeightCheck:
    """Join the atoms' tests, sharing the chance of a false alarm among them."""
    tested = {atom: own.dependence for atom, own in evidence.items() if own.dependence}
    verdicts: dict[int, Verdict] = dict.fromkeys(evidence, "inconclusive")
    if not tested:
        return WeightCheck("inconclusive", _why_inconclusive(evidence, verdicts), atoms=verdicts)
    for atom, found in tested.items():
        if found.p_value * len(tested) < FALSE_ALARM:
            verdicts[atom] = "failed"
        elif evidence[atom].count >= FEWEST_TO_PASS:
            verdicts[atom] = "passed"
    worst = min(tested, key=lambda atom: (tested[atom].p_value, -tested[atom].score))
    found = tested[worst]
    numbers = max(one.score for one in tested.values()), min(1.0, found.p_value * len(tested))
    if verdicts[worst] == "failed":
        message = (
            f"Column {found.after} after a regeneration into atom {worst} depends on column "
            f"{found.before} before it (|z| = {found.score:.1f}), so these weights give wrong "
            "error bars. Check the formula, the order of the updates, the atoms and the lag, and "
            "that each weight belongs to the move into its draw."
        )
        return WeightCheck("failed", message, *numbers, verdicts)
    passed = [own for atom, own in evidence.items() if verdicts[atom] == "passed"]
    if sum(x.weight for x in passed) < _COVERED_FRACTION * sum(x.weight for x in evidence.values()):
        return WeightCheck(
            "inconclusive", _why_inconclusive(evidence, verdicts), *numbers, verdicts
        )
    message = (
        f"No dependence across a regeneration in {sum(own.count for own in passed):,.0f} effective "
        f"moves (largest |z| = {numbers[0]:.1f}). That is evidence, not proof."
    )
    if len(passed) < len(evidence):
        message += f" {len(evidence) - len(passed)} rare atoms could not be judged; see .atoms."
    return WeightCheck("passed", message, *numbers, verdicts)


def _why_inconclusive(evidence: Mapping[int, Evidence], verdicts: Mapping[int, Verdict]) -> str:
    if not evidence:
        return "No weight inside the path is positive. Run longer, or regenerate more often."
    unjudged = [atom for atom in evidence if verdicts[atom] == "inconclusive"]
    atom = max(unjudged, key=lambda atom: evidence[atom].weight)
    if evidence[atom].count < FEWEST_TO_PASS:
        return (
            f"Atom {atom} has {evidence[atom].count:.0f} effective weighted moves, and a pass "
            f"needs {FEWEST_TO_PASS}. Run longer."
        )
    return (
        f"The values do not vary on both sides of the regenerations into atom {atom}, so there is "
        "nothing to compare. Check more of the state."
    )
