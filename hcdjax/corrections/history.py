"""One ordered log of every edit of a run, whether it came from the page, from a command, or from another program.

The GeoJSON files hold the present state, as values by key. The log holds how it came about. So an edit can be undone
after a restart, and a file that a GIS saves from an earlier state can be merged with what has happened since.
"""

import hashlib
import itertools
import json
import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import jax

from hcdjax.errors import InputError
from hcdjax.runtime.files import atomic_write, write_in_place, write_text

LOG = Path("checkpoints", "history.json")
FORMAT_VERSION = 1
Values = dict[str, Any]  # As JSON holds them. None counts as absent.
Changes = dict[str, list[Any]]  # The value before and after, by key.
Notes = Mapping[str, Mapping[str, Any]]  # The user's own fields, by key.
Source = Literal["page", "command", "file"]
Kind = Literal["edit", "more", "undo", "redo"]  # "more" goes on with the edit before it, and is undone with it.
logger = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """A user's file at one time. `text` is None if there is no such file."""

    text: bytes | None
    values: Values
    notes: Notes
    revision: str | None  # Of the log when hcdjax wrote the file. A GIS keeps it.
    parsed: Any  # In the format's own form.


class Format(Protocol):
    path: Path
    settings: tuple[str, ...]  # The keys that keep their values if a file does not state them.
    undone: tuple[Source, ...]  # Whose edits can be undone.

    def read(self, text: bytes | None) -> Snapshot: ...

    def render(self, earlier: Snapshot, values: Values, notes: Notes, revision: str) -> Snapshot:
        """The file with these values and these further notes. Raises `InputError` if they contradict each other."""

    def in_words(self, keys: Iterable[str]) -> str: ...


class Action(NamedTuple):
    file: str
    source: Source
    kind: Kind
    changes: Changes
    notes: Notes  # Of the keys that it removed.


@dataclass
class _Seen:
    """What the log knows of one file."""

    text: str | None = None  # As it last was, a character for each byte.
    notes: Notes = field(default_factory=dict)
    revisions: dict[str, int] = field(
        default_factory=dict
    )  # How many actions there were when it last had each, in order.
    digests: list[str] = field(default_factory=list)  # Of every text that it has had.


@dataclass
class Log:
    actions: list[Action] = field(default_factory=list)
    files: dict[str, _Seen] = field(default_factory=dict)
    written: str | None = None  # The `fingerprint` of the last results.

    @classmethod
    def of(cls, folder: Path) -> "Log":
        try:
            stored = json.loads((folder / LOG).read_bytes())
            if stored["format_version"] <= FORMAT_VERSION:
                files = {name: _Seen(**each) for name, each in stored["files"].items()}
                return cls([Action(*each) for each in stored["actions"]], files, stored["written"])
        except (FileNotFoundError, ValueError, LookupError, TypeError):  # The user's files alone give the state.
            return cls()
        raise InputError(f"{folder / LOG} was written by a newer hcdjax. Upgrade to read it.")

    def save(self, folder: Path) -> None:
        (folder / LOG).parent.mkdir(exist_ok=True)
        files = {name: asdict(each) for name, each in self.files.items()}
        write_text(folder / LOG, json.dumps({"format_version": FORMAT_VERSION, **vars(self), "files": files}))

    def values(self, file: str, count: int | None = None) -> Values:
        """After the first `count` actions."""
        return applied({}, *(action.changes for action in self.actions[:count] if action.file == file))

    def steps(self, file: str, undone: tuple[Source, ...]) -> tuple[list[Changes], list[Changes]]:
        """What can be undone and what can be redone, the next last. Neither reverts an edit by another source."""
        past: list[Changes] = []
        future: list[Changes] = []
        for _, source, kind, changes, _ in (action for action in self.actions if action.file == file):
            if source not in undone:
                rest = ([{key: step[key] for key in step if key not in changes} for step in x] for x in (past, future))
                past, future = (list(filter(None, steps)) for steps in rest)
            elif kind == "undo":
                future.append(past.pop())
            elif kind == "redo":
                past.append(future.pop())
            else:
                earlier = past.pop() if kind == "more" and past and past[-1].keys() == changes.keys() else changes
                step = {key: [earlier[key][0], new] for key, (_, new) in changes.items() if earlier[key][0] != new}
                past, future = [*past, step] if step else past, []
        return past, future


class History:
    """The edits of one of the user's files. If an edit would lose what they wrote, the file before it is kept.

    Attributes:
        notices: What has been merged or kept, as sentences. They are logged too.
    """

    def __init__(self, format: Format) -> None:
        self._format, self._path, self._name = format, format.path, format.path.name
        self._snapshot: Snapshot | None = None
        self.notices: list[str] = []

    def current(self) -> Snapshot:
        """The file as it is now, once any edit by another program has been merged."""
        text = self._path.read_bytes() if self._path.exists() else None
        if self._snapshot is None or self._snapshot.text != text:
            self._snapshot = self._followed(self._format.read(text))
        return self._snapshot

    def record(self, values: Values, source: Source, notes: Notes, kind: Kind = "edit") -> None:
        earlier, is_move = self.current(), kind in ("undo", "redo")
        changes = differences(earlier.values, values)
        if not (changes or is_move or _further(notes, earlier.notes)):
            return
        log = Log.of(self._path.parent)
        if changes or is_move:
            removed = {key: earlier.notes.get(key, {}) for key, (_, new) in changes.items() if new is None}
            log.actions.append(Action(self._name, source, kind, changes, removed))
        later = self._format.render(earlier, values, notes, _revision(log, notes))
        # The page shows what it replaces, and can undo it.
        is_loss = source != "page" and _replaced(changes) - set(self._format.settings)
        self._keep(earlier.text, _replaced(changes) if is_loss else set(), earlier.notes, later, "This edit")
        self._snapshot = self._stored(log, later, write=True)

    def steps(self) -> tuple[list[Changes], list[Changes]]:
        self.current()
        return Log.of(self._path.parent).steps(self._name, self._format.undone)

    def move(self, kind: Literal["undo", "redo"]) -> Changes:
        """Undoes or redoes one step, if there is one, and gives it."""
        if not (steps := self.steps()[kind == "redo"]):
            return {}
        step = steps[-1] if kind == "redo" else {key: change[::-1] for key, change in steps[-1].items()}
        actions = [action for action in Log.of(self._path.parent).actions if action.file == self._name]
        notes = {key: action.notes[key] for action in actions for key in action.notes.keys() & step.keys()}
        back = {key: each for key, each in notes.items() if each and step[key][0] is None}
        if (possible := self._possible(self.current(), step)) != step:
            self._tell(f"A later edit of {self._name} contradicts that step, which is passed over where it does.")
        self.record(applied(self.current().values, possible), "page", back, kind)
        return step

    def _followed(self, found: Snapshot) -> Snapshot:
        """Logs how the file differs from the log's state."""
        log = Log.of(self._path.parent)
        seen, ours = log.files.get(self._name), log.values(self._name)
        if seen is None:  # An earlier release or the user made it. Each of its values is a step.
            ordered = sorted(differences({}, found.values).items(), key=lambda x: x[0] not in self._format.settings)
            log.actions += [Action(self._name, "command", "edit", dict([each]), {}) for each in ordered]
            return found if found.text is None else self._stored(log, found, write=False)
        last = None if seen.text is None else seen.text.encode("latin-1")
        if last == found.text and not differences(ours, found.values):
            return found
        later, (unseen, notes) = found, self._unseen(log, seen, found)
        if (unseen := self._possible(found, unseen)) or notes:
            values = applied(found.values, unseen)
            with suppress(InputError):  # The notes are of places that the file no longer has.
                later = self._format.render(found, values, notes, _revision(log, values, notes))
                edits = f"edits of {self._format.in_words(unseen)}" if unseen else "additions"
                self._tell(f"{self._name} was saved without the latest {edits}. Those are merged back in.")
                self._keep(found.text, set(), found.notes, later, "That merge")
        if changes := differences(ours, later.values):
            log.actions.append(Action(self._name, "file", "edit", changes, {}))
        self._keep(last, _replaced(changes), seen.notes, later, f"The change to {self._name}")
        return self._stored(log, later, write=later is not found)

    def _unseen(self, log: Log, seen: _Seen, found: Snapshot) -> tuple[Changes, Notes]:
        """Those of hcdjax's own edits that the file's writer cannot have seen.

        A text that the file has had before was put back on purpose, and so counts as it is.
        """
        ours, keys, notes = log.values(self._name), set(self._format.settings) - found.values.keys(), {}
        if found.revision in list(seen.revisions)[:-1] and _digest(found.text) not in seen.digests:
            count = seen.revisions[str(found.revision)]
            own = [each for each in log.actions[count:] if each.file == self._name and each.source != "file"]
            theirs = differences(log.values(self._name, count), found.values)
            keys |= {key for action in own for key in action.changes} - theirs.keys()
            kept = {key: {**each, **found.notes.get(key, {})} for key, each in seen.notes.items() if key not in theirs}
            notes = _further(kept, found.notes)
        return {key: change for key, change in differences(found.values, ours).items() if key in keys}, notes

    def _possible(self, snapshot: Snapshot, changes: Changes) -> Changes:
        """Without those that contradict what the file holds."""

        def fits(some: Changes) -> bool:
            with suppress(InputError):
                return bool(self._format.render(snapshot, applied(snapshot.values, some), {}, ""))
            return False

        if not changes or fits(changes):
            return changes
        removals = {key: change for key, change in changes.items() if change[1] is None}
        return {key: change for key, change in changes.items() if fits(removals | {key: change})}

    def _stored(self, log: Log, snapshot: Snapshot, write: bool) -> Snapshot:
        """The file goes first. If the log then fails, the file's edit is followed like any other."""
        seen = log.files.setdefault(self._name, _Seen())
        seen.text = None if snapshot.text is None else snapshot.text.decode("latin-1")
        seen.notes = snapshot.notes
        seen.digests.append(_digest(snapshot.text))
        seen.revisions.pop(snapshot.revision or "", None)
        seen.revisions[snapshot.revision or ""] = len(log.actions)
        if jax.process_index() == 0:
            if write:
                self._path.unlink() if snapshot.text is None else write_in_place(self._path, snapshot.text)
            log.save(self._path.parent)
        return snapshot

    def _keep(self, text: bytes | None, keys: set[str], notes: Notes, later: Snapshot, cause: str) -> None:
        """Copies an earlier text, if the `later` one replaces those keys or lacks any of its notes."""
        if text is None or not (keys or _counted(notes) - _counted(later.notes)) or jax.process_index():
            return
        spares = (path for path in self._path.parent.glob(f"{self._path.stem}-*{self._path.suffix}") if path.is_file())
        if not (spare := next((path for path in spares if path.read_bytes() == text), None)):
            with atomic_write(spare := spare_name(self._path)) as file:
                file.write(text)
        lost = self._format.in_words(keys) if keys else "some of your own fields"
        self._tell(f"{cause} drops or replaces {lost}. The file as it was before is kept as {spare}.")

    def _tell(self, notice: str) -> None:
        logger.warning("%s", notice)
        self.notices.append(notice)


def differences(before: Values, after: Values) -> Changes:
    return {key: [before.get(key), after.get(key)] for key in before | after if before.get(key) != after.get(key)}


def applied(values: Values, *steps: Changes) -> Values:
    """What changes goes to the end."""
    result = dict(values)
    for key, (_, new) in itertools.chain.from_iterable(step.items() for step in steps):
        result.pop(key, None)
        result |= {} if new is None else {key: new}
    return result


def revision_in(members: Mapping[str, Any]) -> str | None:
    """Of a GeoJSON file. Those of earlier releases state only their format."""
    stated = members.get("revision", members.get("format_version"))
    return None if stated is None else str(stated)


def spare_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def _replaced(changes: Changes) -> set[str]:
    return {key for key, (old, _) in changes.items() if old is not None}


def _further(notes: Notes, known: Notes) -> dict[str, Any]:
    """Those that add to what is known."""
    return {
        key: each
        for key, each in notes.items()
        if key not in known or _counted({key: each}) - _counted({key: known[key]})
    }


def _counted(notes: Notes) -> Counter[tuple[str, str]]:
    """A table has only text, so notes are compared as that."""
    return Counter((name, str(value)) for each in notes.values() for name, value in each.items())


def _revision(log: Log, *more: Any) -> str:
    return _digest(json.dumps([log.actions, *more]).encode())


def _digest(text: bytes | None) -> str:
    return hashlib.sha256(text or b"").hexdigest()[:16]
