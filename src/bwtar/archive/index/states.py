"""Lists an archive's states, and finds the one that a user means (spec/history.md, "States")."""

import contextlib
import re
from collections.abc import Iterator

from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.index.layers import Index, Layer, read_layers, read_sheet
from bwtar.errors import CorruptError, UsageError
from bwtar.format import index
from bwtar.format.frames import HISTORY, ROOT
from bwtar.format.index import StateInfo

_HINT = "'bwtar log ARCHIVE' lists the states"
_SECOND = 10**6


def list_states(frames: FrameReader) -> list[StateInfo]:
    """The oldest first. A plain archive's states have no times and no tallies."""
    if not frames.features & HISTORY:
        return _plain_states(frames)
    layers = read_layers(frames, frames.last_commit().trailer[:2])
    return [state for layer in layers for state in layer.states]


def successive(frames: FrameReader, states: list[StateInfo]) -> Iterator[Index]:
    """Each state's index. What one shares with the one before is read only once."""
    layers: list[Layer] = []
    for state in states:
        layers = read_layers(frames, (state.root_offset, state.root_size), layers)
        yield Index(layers)


def _plain_states(frames: FrameReader) -> list[StateInfo]:
    """One for each commit, but for the empty one with which `a` starts an archive."""
    trailers = list(frames.trailers())
    first = read_layers(frames, trailers[0][:2])[-1].root
    if len(trailers) > 1 and not first.pages and not first.dropped:
        del trailers[0]
    starts = [0, *(trailer.offset + index.TRAILER_SIZE for trailer in trailers[:-1])]
    return [
        StateInfo(number, None, index.ADDITION, start, 0, 0, 0, *trailer[:2])
        for number, (start, trailer) in enumerate(
            zip(starts, trailers, strict=True), first.dropped + 1
        )
    ]


def find_state(frames: FrameReader, at: str) -> StateInfo:
    """A state that is named by its number is found even if later roots are damaged."""
    try:
        return choose_state(list_states(frames), at)
    except CorruptError:
        if not frames.features & HISTORY:
            raise
        for trailer in frames.trailers():
            with contextlib.suppress(CorruptError):
                root = index.parse_root(read_sheet(frames, ROOT, *trailer[:2]), trailer.root_offset)
                if root.states and str(root.states[-1].number) == at:
                    offset, size, _ = trailer
                    return root.states[-1]._replace(root_offset=offset, root_size=size)
        raise


def choose_state(states: list[StateInfo], at: str) -> StateInfo:
    """By its number, by how far it lies before the last (-1), or as of an ISO date or time."""
    if re.fullmatch(r"-[0-9]{1,18}", at):
        found = states[::-1][-int(at) :][:1]
    elif re.fullmatch(r"[0-9]{1,18}", at):
        found = [state for state in states if state.number == int(at)]
    else:
        latest = _end_of(at)
        if any(state.time is None for state in states):
            raise UsageError("only an archive of snapshots knows when its states were made", _HINT)
        found = [state for state in states if (state.time or 0) <= latest]
        if not found:
            raise UsageError(f"no state is as old as {at}", _HINT)
    if not found:
        held = f"{states[0].number} to {states[-1].number}" if states else "none"
        raise UsageError(f"there is no state {at}: the archive holds {held}", _HINT)
    return found[-1]


def _end_of(text: str) -> int:
    """The last microsecond of a day, or of a second. Without an offset, it is local time."""
    import datetime

    try:
        moment = datetime.datetime.fromisoformat(text)
        if len(text) <= len("2000-01-01"):
            moment = datetime.datetime.combine(moment, datetime.time.max)
        elif not re.search(r"[.,][0-9]", text):
            moment = moment.replace(microsecond=_SECOND - 1)
        return int(moment.replace(microsecond=0).timestamp()) * _SECOND + moment.microsecond
    except (ValueError, OverflowError):
        hint = "give its number, -1 for the one before the last, or a time like 2026-03-01T18:00"
        raise UsageError(f"'{text}' names no state", hint) from None
