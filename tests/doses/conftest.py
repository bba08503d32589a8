import warnings

import pytest

from tests.doses.tables import dose_table, fitted


@pytest.fixture(scope="session")
def drawn():
    return fitted(dose_table(12_000))


@pytest.fixture(scope="session")
def chosen():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fitted(dose_table(12_000, doses="chosen"), chosen=True)
