"""Features that are a role in another guise, such as an outcome also passed as an array."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64
from rattus_dist.reading.columns import chain_column, id_hashes, numbers
from rattus_dist.reading.roles import Roles, is_attached

# In fewer rows, or with more values, a feature may follow a role by chance.
_FEWEST_ROWS, _MOST_VALUES, _FIRST_LOOK = 30, 32, 64

_Suspect = tuple[str, str, str]
"""A feature, a role and the role's column."""


class LeakError(DataError):
    def __init__(self, message: str, roles: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.roles = roles or {}
        """By feature."""


def _words(column: pa.Array) -> Array:
    words = np.zeros(len(column), U64)
    chain_column(words, column, "", False)
    return words


def _are_equal(role: str, feature: pa.Array, column: pa.Array) -> bool:
    with suppress(DataError):
        if role in ("id", "cluster"):
            return np.array_equal(id_hashes(feature, "")[0], id_hashes(column, "")[0])
        of_feature, of_role = numbers(feature, ""), numbers(column, "")
        with np.errstate(over="ignore"):  # One may be the other in single precision.
            return np.array_equal(of_feature.astype(np.float32), of_role.astype(np.float32))
    return False


def _pairs(feature: pa.Array, column: pa.Array) -> dict[int, int] | None:
    """The role's value for each of the feature's, if they are few and each has one."""
    of_feature, of_role = _words(feature), _words(column)
    values, first, which = np.unique(of_feature, return_index=True, return_inverse=True)
    decides = len(values) <= _MOST_VALUES and np.array_equal(of_role[first][which], of_role)
    return dict(zip(values.tolist(), of_role[first].tolist())) if decides else None


class Leaks:
    """Every feature is a suspect until some rows clear it, which the first few nearly always do."""

    def __init__(self, roles: Roles) -> None:
        self._is_clustered = roles.cluster is not None
        main = [("outcome", name) for name in roles.responses or [roles.outcome]]
        main.append(("treatment", roles.treatment))
        others = [("id", roles.id_col), ("cluster", roles.cluster), ("weight", roles.sample_weight)]
        others += [("propensity", part) for part in roles.propensity]  # type: ignore[misc]
        others = [(role, column) for role, column in others if is_attached(str(column))]
        self._copies: set[_Suspect] = {
            (name, role, column)
            for name in roles.features
            for role, column in main + others
            if column
        }
        self._codings: dict[_Suspect, dict[int, int]] = {
            (name, role, column): {} for name in roles.features for role, column in main if column
        }

    def add(self, batch: pa.RecordBatch) -> None:
        for rows in (batch.slice(0, _FIRST_LOOK), batch):
            self._copies = {
                (name, role, column)
                for name, role, column in self._copies
                if _are_equal(role, rows[name], rows[column])
            }
            for suspect in list(self._codings):
                self._note(suspect, _pairs(rows[suspect[0]], rows[suspect[2]]))

    def _note(self, suspect: _Suspect, pairs: dict[int, int] | None) -> None:
        known = self._codings.pop(suspect)
        if (
            pairs is not None
            and known | pairs == pairs | known
            and len(known | pairs) <= _MOST_VALUES
        ):
            self._codings[suspect] = known | pairs

    def absorb(self, other: "Leaks") -> None:
        self._copies &= other._copies
        for suspect in list(self._codings):
            self._note(suspect, other._codings.get(suspect))

    def check(self, n_rows: int, are_chosen: bool, nearly: Sequence[str]) -> None:
        """A feature that the user chose may well be the weight or the cluster too.

        `nearly` are those that give away the outcome in a sample, or in nearly all of it.
        """
        leaked = {
            name: role
            for name, role, _ in sorted(self._copies)
            if role in ("outcome", "treatment") or not are_chosen
        }
        for (name, role, _), pairs in sorted(self._codings.items()):
            n_values = len(set(pairs.values()))
            # Several stores may each have one arm. A few labels per arm are finer arms.
            is_finer = role == "treatment" and not self._is_clustered and 10 * len(pairs) <= n_rows
            # Where each row has values of its own, any two columns pair up.
            is_recoded = n_values == len(pairs) <= n_rows / 3
            if n_values > 1 and (is_recoded or is_finer):
                leaked[name] = role
            elif n_values == 1 and leaked.get(name) == role:
                del leaked[name]
        rows = "every row"
        if set(nearly) - leaked.keys():
            leaked, rows = dict.fromkeys(nearly, "outcome") | leaked, "nearly every row"
        if leaked and n_rows >= _FEWEST_ROWS:
            what = "; ".join(
                f"{name!r} gives away the {role}" for name, role in sorted(leaked.items())
            )
            raise LeakError(f"In {rows}, the feature {what}. Leave it out of the features.", leaked)
