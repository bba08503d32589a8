"""The rule by which a new model replaces the current one."""

from collections.abc import Mapping
from dataclasses import dataclass

from rattus_dist.formatting import significant
from rattus_dist.retraining.config import Promotion


@dataclass(frozen=True)
class Measure:
    value: float
    se: float

    def exceeds(self, n_errors: float) -> bool:
        """A NaN does not."""
        return self.value > n_errors * self.se

    def falls_below(self, n_errors: float) -> bool:
        return self.value < -n_errors * self.se

    def __str__(self) -> str:
        return f"{significant(self.value, signed=True)} (standard error {significant(self.se, 2)})"


@dataclass(frozen=True)
class Lead:
    """How far one model is ahead of another on the same rows."""

    accuracy: Measure
    """The other's mean squared error in the effect, less its own."""
    gain: Measure | None
    """Its policy's net gain less the other's, if there is a policy."""

    def is_ahead(self, n_errors: float) -> bool:
        """Money decides where it is clear, and else accuracy does."""
        if self.gain is not None and (
            self.gain.exceeds(n_errors) or self.gain.falls_below(n_errors)
        ):
            return self.gain.value > 0
        return self.accuracy.exceeds(n_errors)

    def is_behind(self, rule: Promotion) -> bool:
        if self.gain is not None and self.gain.falls_below(rule.tolerance):
            return True
        pays = self.gain is not None and self.gain.exceeds(rule.evidence)
        return self.accuracy.falls_below(rule.tolerance) and not pays

    def __str__(self) -> str:
        error = Measure(-self.accuracy.value, self.accuracy.se)
        gain = "" if self.gain is None else f"its net gain differs by {self.gain}, and "
        return f"{gain}its squared error differs by {error}"


def promotes(
    rule: Promotion, leads: Mapping[str, Lead], corruption: str | None
) -> tuple[bool, str]:
    """Whether to promote, and why. `leads` are over each rival, by a name for it."""
    if corruption is not None:
        return False, corruption
    for name, lead in leads.items():
        if lead.is_behind(rule):
            return False, f"It is worse than {name}: {lead}."
    name, lead = next(iter(leads.items()))
    return True, f"Against {name}, {lead}."
