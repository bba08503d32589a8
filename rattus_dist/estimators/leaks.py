"""What a fit does about a feature that gives away a role."""

from collections.abc import Callable
from copy import copy

from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, listing, warn
from rattus_dist.models.base import Model
from rattus_dist.reading.leaks import LeakError
from rattus_dist.reading.roles import Roles


def fit_without_leaks(
    fit: Callable[[Table, Roles], Model],
    table: Table,
    roles: Roles,
    offers_all: bool,
    estimates_propensity: bool,
) -> Model:
    """If the user did not choose the features, it fits again without those."""
    table = copy(table)
    table.offers_all = offers_all
    try:
        return fit(table, roles)
    except LeakError as leak:
        deciding = [name for name, role in leak.roles.items() if role == "treatment"]
        if deciding and estimates_propensity:
            raise DataError(
                f"The treatment was decided by {listing(deciding)} in every row, so no row has a "
                "like one in another arm. Leave it out only if it merely records the arm."
            ) from None
        if not offers_all or len(leak.roles) == len(roles.features):
            raise
        for name, role in leak.roles.items():
            warn(f"Column {name!r} gives away the {role}, so it is not used as a feature.")
        return fit(table, roles.without(leak.roles))
