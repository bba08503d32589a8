"""A versioned model store in a folder or at an fsspec URL.

    versions/000002-<random>/   model.rattus, stand-in.rattus and report.html
    log/000002.json             what happened, with its metrics, and which version is now current
    mlflow.json                 the alias that follows the current version, if there is one

Versions and entries are written once and never changed. The last entry points to the current model.
Creating it, which fails if it exists, is the one step that commits, so there is no lock to go
stale, and of two runs at once the second finds out and decides again.
"""

import hashlib
import json
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import msgspec

from rattus_dist.errors import ModelFileError, ParameterError, listing, without_secrets
from rattus_dist.files.storage import Location
from rattus_dist.formatting import json_of
from rattus_dist.models.model_file import content_at, deserialise, serialise
from rattus_dist.models.saved_decision import SavedDecision

FORMAT_VERSION = 3
MODEL_NAME, REPORT_NAME = "model.rattus", "report.html"
_STAND_IN_NAME = "stand-in.rattus"


class Entry(msgspec.Struct, kw_only=True):
    format: int
    number: int
    """Its place in the log and, for a run, the version of its model."""
    time: str
    event: Literal["promoted", "rejected", "held", "rolled back", "released", "decided"]
    reason: str
    current: int
    previous: int | None
    """The version that was current before."""
    on_hold: bool = False
    """Whether no run may replace the current version."""
    folder: Annotated[str, msgspec.Meta(pattern=r"^\d+-[0-9a-f]+\Z")] | None = None
    model_sha256: str | None = None
    stand_in_sha256: str | None = None
    """Of the fit that lacked the held-out rows. Before format 3, the model was that fit."""
    run: dict[str, Any] = {}
    """The run's id, settings, data and metrics."""


class Conflict(Exception):
    """Another process has added to the log since it was read."""


class Store:
    def __init__(self, location: Location) -> None:
        self.location = location

    def _entry_at(self, number: int) -> Location:
        return self.location / "log" / f"{number:06d}.json"

    def _numbers(self) -> list[int]:
        names = (self.location / "log").names()
        return sorted(int(name[:-5]) for name in names if re.fullmatch(r"\d{6,}\.json", name))

    def entry(self, number: int) -> Entry:
        place = self._entry_at(number)
        try:
            content = json.loads(place.read(), object_hook=_without_secrets)
            if content["format"] > FORMAT_VERSION:
                raise ModelFileError(
                    f"{self.location} has store format {content['format']}, newer "
                    f"than this release's {FORMAT_VERSION}; upgrade rattus_dist."
                )
            return msgspec.convert(content, Entry)
        except (
            FileNotFoundError,
            KeyError,
            TypeError,
            UnicodeError,
            json.JSONDecodeError,
            msgspec.ValidationError,
        ):
            raise ModelFileError(f"The store's log entry {place} is missing or damaged.") from None

    def log(self) -> list[Entry]:
        return [self.entry(number) for number in self._numbers()]

    def require_log(self) -> list[Entry]:
        if not (log := self.log()):
            raise ModelFileError(f"{self.location} is not a model store, or holds no model yet.")
        return log

    def file(self, entry: Entry, name: str) -> Location:
        return self.location / "versions" / str(entry.folder) / name

    def model_bytes(self, version: int) -> bytes:
        entry = self.entry(version)
        return self._checked(version, self.file(entry, MODEL_NAME), entry.model_sha256)

    def stand_in_bytes(self, version: int) -> bytes:
        if (entry := self.entry(version)).stand_in_sha256 is None:
            return self.model_bytes(version)
        return self._checked(version, self.file(entry, _STAND_IN_NAME), entry.stand_in_sha256)

    def decided_bytes(self, version: int | None = None) -> bytes:
        """A model, by default the current one, with the last decision that a run made for it."""
        numbers = self._numbers() or [entry.number for entry in self.require_log()]
        version = version or self.entry(numbers[-1]).current
        content = self.model_bytes(version)
        later = (self.entry(number) for number in reversed(numbers) if number > version)
        decisions = (entry.run.get("decision", {}) for entry in later)
        last: dict[str, Any] = next(
            (made for made in decisions if made.get("version") == version), {}
        )
        if "saved" not in last:
            return content
        model, parameters = deserialise(content, f"Version {version}")
        decision = msgspec.convert(last["saved"], SavedDecision | None)
        return serialise(replace(model, decision=decision), parameters)

    def _checked(self, version: int, place: Location, sha256: str | None) -> bytes:
        content = b""
        with suppress(FileNotFoundError, ModelFileError):
            content = content_at(place)
        if not content and self._may_be_removed(version):
            raise ModelFileError(f"Version {version} is no longer kept, or {place} is missing.")
        if hashlib.sha256(content).hexdigest() != sha256:
            raise ModelFileError(f"{place} is missing, or is not the model that was stored there.")
        return content

    def _may_be_removed(self, version: int) -> bool:
        return version != self.entry(self._numbers()[-1]).current

    def has(self, entry: Entry) -> bool:
        return self.file(entry, MODEL_NAME).exists()

    def keep_only(self, n_newest: int, also: Iterable[int | None]) -> None:
        """Remove the other versions' files, except the current one's and its predecessor's."""
        log, there = self.log(), set((self.location / "versions").names())
        versions = {entry.number: entry for entry in log if entry.folder}
        kept = {
            *list(versions)[-n_newest:],
            log[-1].current,
            versions[log[-1].current].previous,
            *also,
        }
        for number, entry in versions.items():
            if number not in kept and entry.folder in there:
                self.file(entry, MODEL_NAME).parent.discard()

    def require_commits(self) -> None:
        """Fail before a fit, and not after it, if an entry could not be added to the log."""
        try:
            self._entry_at(0).hidden_sibling().require_exclusive_write()
        except Exception as error:  # Each file system fails in its own way.
            raise ParameterError(f"Cannot commit to the store {self.location}: {error}") from None

    def add_version(
        self,
        log: list[Entry],
        event: Literal["promoted", "rejected", "held"],
        reason: str,
        model: bytes,
        stand_in: bytes,
        report: str,
        run: Mapping[str, Any],
    ) -> Entry:
        """Append to `log`, which must still be the whole log; else raises Conflict."""
        number = _next_number(log)
        entry = _next_entry(
            log,
            event=event,
            reason=reason,
            current=number if event == "promoted" else log[-1].current,
            folder=f"{number:06d}-{uuid.uuid4().hex[:8]}",
            model_sha256=hashlib.sha256(model).hexdigest(),
            stand_in_sha256=hashlib.sha256(stand_in).hexdigest(),
            run=run,
        )
        try:
            self.file(entry, MODEL_NAME).write(model)
            self.file(entry, _STAND_IN_NAME).write(stand_in)
            self.file(entry, REPORT_NAME).write(report.encode())
        except OSError:
            self.file(entry, MODEL_NAME).parent.remove()
            if self._entry_at(number).exists():  # The winner has swept this folder away.
                raise Conflict from None
            raise
        try:
            self._commit(entry)
        except OSError:
            if not self._entry_at(number).exists():
                self.file(entry, MODEL_NAME).parent.remove()
            raise
        finally:
            self._sweep()
        return entry

    def _commit(self, entry: Entry) -> None:
        try:
            self._entry_at(entry.number).write(
                msgspec.json.format(json_of(entry), indent=1), exclusive=True
            )
        except FileExistsError:
            # A request that was retried can conflict with its own first attempt.
            if json_of(self.entry(entry.number)) != json_of(entry):
                raise Conflict from None

    def _sweep(self) -> None:
        """Remove what killed and outrun runs left: folders whose number went to another entry."""
        taken, versions = set(self._numbers()), self.location / "versions"
        names = [name for name in versions.names() if re.fullmatch(r"\d{6,}-[0-9a-f]{8}", name)]
        numbers = [int(name.partition("-")[0]) for name in names]
        for name, number in zip(names, numbers):
            is_doubtful = number in taken and (
                numbers.count(number) > 1 or number >= max(taken) - 1
            )
            if is_doubtful and self.entry(number).folder != name:
                with suppress(OSError):
                    (versions / name).remove()

    def roll_back(
        self,
        version: int | None = None,
        hold: bool = False,
        announce: Callable[[Entry], None] | None = None,
    ) -> Entry:
        """Make a version current; by default the one that the current model replaced.

        A hold that is in force stays so. `announce` gets the version first, and may fail.
        """
        while True:
            log = self.require_log()
            versions = {entry.number: entry for entry in log if entry.folder}
            target = version if version is not None else versions[log[-1].current].previous
            if target is None:
                raise ParameterError(
                    f"Version {log[-1].current} is the first; there is none to go back to."
                    + f" To hold it, add --to {log[-1].current}." * hold
                )
            if target not in versions:
                raise ParameterError(
                    f"There is no version {target}; there are {listing(versions, 20)}."
                )
            on_hold = hold or log[-1].on_hold
            self.model_bytes(target)
            if announce is not None:
                announce(versions[target])
            if (target, on_hold) == (log[-1].current, log[-1].on_hold):
                return log[-1]
            reason = f"Back to version {target}{', and held there' * on_hold}."
            entry = _next_entry(
                log, event="rolled back", reason=reason, current=target, on_hold=on_hold
            )
            with suppress(Conflict):
                self._commit(entry)
                return entry

    def add_decision(self, decision: Mapping[str, Any]) -> None:
        """For a version that has one already, where no new model was fitted."""
        reason = f"Version {decision['version']} has made a list for another table."
        while True:
            log, run = self.require_log(), {"decision": decision}
            entry = _next_entry(
                log, event="decided", reason=reason, current=log[-1].current, run=run
            )
            with suppress(Conflict):
                return self._commit(entry)

    def release(self) -> Entry:
        """End any hold."""
        while (log := self.require_log())[-1].on_hold:
            reason, current = "The hold is released.", log[-1].current
            with suppress(Conflict):
                self._commit(
                    _next_entry(
                        log, event="released", reason=reason, current=current, on_hold=False
                    )
                )
        return log[-1]


def _without_secrets(fields: dict[str, Any]) -> dict[str, Any]:
    """Release 0.3.0 recorded a URL's query."""
    path = fields.get("path")
    return fields | {"path": without_secrets(path)} if isinstance(path, str) else fields


def _next_number(log: list[Entry]) -> int:
    return log[-1].number + 1 if log else 1


def _next_entry(log: list[Entry], **fields: Any) -> Entry:
    time = datetime.now(UTC).isoformat(timespec="seconds")
    fields.setdefault("on_hold", bool(log) and log[-1].on_hold)
    return Entry(
        format=FORMAT_VERSION,
        number=_next_number(log),
        time=time,
        previous=log[-1].current if log else None,
        **fields,
    )
