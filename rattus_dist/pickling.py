"""What travels to the workers."""

from dataclasses import fields
from typing import Any


class FieldsOnly:
    """A dataclass that is pickled without what was cached from its fields."""

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}  # type: ignore[arg-type]
