"""What travels to the workers."""

from dataclasses import fields
from typing import Any


class FieldsOnly:
    """A dataclass that is pickled without what was cached from its fields."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
