"""The marker by which a folder proves which of its files this package wrote."""

from collections.abc import Iterable
from contextlib import suppress

import msgspec

from rattus_dist.errors import ParameterError, listing
from rattus_dist.files.storage import Location

MARKER = ".rattus_dist.json"


class Marker(msgspec.Struct, frozen=True):
    files: dict[str, int] = {}
    """The size of each file of the current run, by its path within the folder."""
    leftovers: tuple[str, ...] = ()
    """Files that are on their way in or out, and are no part of that run."""

    @classmethod
    def in_folder(cls, folder: Location) -> "Marker":
        """An empty one, if the folder has none."""
        with suppress(FileNotFoundError, NotADirectoryError, msgspec.DecodeError):
            return msgspec.json.decode((folder / MARKER).read(), type=cls)
        return cls()

    def write(self, folder: Location) -> None:
        (folder / MARKER).write(msgspec.json.encode(self))

    def foreign(self, sizes: dict[str, int]) -> list[str]:
        """Of some files in the folder, those that someone else wrote or changed."""
        return [
            name
            for name, size in sizes.items()
            if self.files.get(name) != size and name not in self.leftovers
        ]


def not_ours(place: object, contents: Iterable[str]) -> ParameterError:
    return ParameterError(
        f"{place} holds other files or rows than rattus_dist can prove that it wrote "
        f"({listing(contents, 3)}). Name a new output or, to replace them, pass --overwrite."
    )
