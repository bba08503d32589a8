"""The columns that a list adds to its table. Next round they come back, beside the outcomes."""

import re
from collections.abc import Container

ACTION, EXPECTED_GAIN, LIST_ID = "action", "expected_gain", "list_id"
CHANCE = "chance_"
"""The start of the name of each arm's chance."""
_OF_A_LIST = re.compile(
    rf"{ACTION}|{EXPECTED_GAIN}|{LIST_ID}|supported_(from|to)|uplift(_.+)?|{CHANCE}.+|contribution_.+"
)


def may_be_of_a_list(name: str) -> bool:
    return _OF_A_LIST.fullmatch(name) is not None


def is_a_list(columns: Container[str]) -> bool:
    return EXPECTED_GAIN in columns and (ACTION in columns or LIST_ID in columns)
