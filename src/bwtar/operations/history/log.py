"""What each state changed, and what it cost."""

import dataclasses
import datetime
import itertools

from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.index.comparing import Change, difference
from bwtar.archive.index.layers import Index
from bwtar.archive.index.states import list_states, successive
from bwtar.format.frames import HISTORY
from bwtar.format.index import TRAILER_SIZE, StateInfo

_COMMANDS = ("snapshot", "add", "rm")  # by cause
_EPOCH = datetime.datetime.fromtimestamp(0, datetime.UTC)


@dataclasses.dataclass(frozen=True)
class State:
    """One state of an archive. The counts leave out folders."""

    number: int
    time: datetime.datetime | None  # when it was begun, in UTC; a plain archive does not say
    command: str | None  # "snapshot", "add" or "rm"; likewise
    added: int
    changed: int
    removed: int
    size: int  # the bytes by which it made the archive grow


def history(frames: FrameReader) -> list[State]:
    """The oldest first."""
    states = list_states(frames)
    if not frames.features & HISTORY:
        indexes = itertools.chain([Index([])], successive(frames, states))
        states = list(map(_counted, states, itertools.pairwise(indexes)))
    ends = [
        *(state.start for state in states[1:]),
        frames.last_commit().trailer.offset + TRAILER_SIZE,
    ]
    return list(map(_described, states, ends))


def _counted(state: StateInfo, pair: tuple[Index, Index]) -> StateInfo:
    rows = difference(*pair)
    _, (added, changed, removed) = Change(rows, range(len(rows))).effects(pair[0], counting=True)
    return state._replace(added=added, changed=changed, removed=removed)


def _described(state: StateInfo, end: int) -> State:
    time = None if state.time is None else _EPOCH + datetime.timedelta(microseconds=state.time)
    command = _COMMANDS[state.cause] if time else None
    counts = state.added, state.changed, state.removed
    return State(state.number, time, command, *counts, end - state.start)
