"""Context mixing, with no sorting (spec/pipelines/cm.md)."""

import struct
from collections import Counter
from itertools import accumulate

from bwtar.bitstream import cm_layout as layout
from bwtar.bitstream.cm_profiles import PROFILES, Profile
from bwtar.codecs import sampling
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_COUNTED, _COUNTED_SLICE = 128 << 10, 256
_TRIAL_SHARE, _LEAST_TRIAL, _TRIAL_SLICES = 128, 32 << 10, 16

_encode = Kernel("mixing.coder.encode")
_decode = Kernel("mixing.coder.decode")


def _run(
    kernel: Kernel, profile: Profile, splits: bytes, data: Span, stream: Span, work: Workspace
) -> int:
    size = len(data)
    words = [word for context in profile.contexts for word in context]
    words += [*profile.match_lengths, *profile.order]
    words += [layout.bucket_count(size), layout.match_bits(size)]
    with work.scope():
        plan = work.copy(struct.pack(f"={layout.PLAN_WORDS}Q", *words))
        memory = work.take(layout.memory(size))
        return kernel(data, size, stream, len(stream), plan, work.copy(splits), memory)


def fit_tree(counts: list[int]) -> bytes:
    """The splits, level by level, of a tree whose nodes halve the symbols' counts as they can."""
    floor = 1 + (sum(counts) >> 14)
    below = list(accumulate((count + floor for count in counts), initial=0))
    ranges, splits = [(0, 256, 0)], []
    for low, high, depth in ranges:
        split = low + high >> 1
        if depth < layout.CHOSEN_DEPTH:
            twice_middle = below[low] + below[high]
            split = min(range(low + 1, high), key=lambda at: abs(2 * below[at] - twice_middle))
        splits.append(split)
        ranges += [(a, b, depth + 1) for a, b in ((low, split), (split, high)) if b - a > 1]
    return bytes(splits)


def encode_as(profile: Profile, data: Span, stream: Span, work: Workspace) -> int:
    """The size of the stream, or a negative number if it does not fit."""
    with work.scope():
        counts = Counter(sampling.sample(data, _COUNTED, _COUNTED_SLICE, work).view)
    splits = fit_tree([counts[byte] for byte in profile.order])
    return _run(_encode, profile, splits, data, stream, work)


def _best_profile(data: Span, work: Workspace) -> int:
    """The number of the profile that codes a sample smallest."""
    with work.scope():
        size = max(len(data) // _TRIAL_SHARE, _LEAST_TRIAL)
        sample = sampling.sample(data, size, size // _TRIAL_SLICES, work)
        out = work.take(len(sample))
        sizes = [encode_as(profile, sample, out, work) for profile in PROFILES]
    return min(range(len(PROFILES)), key=lambda number: (sizes[number] < 0, sizes[number]))


def encode(data: Span, out: Span, parameter: int, work: Workspace) -> int | None:
    if not out:
        return None
    out.view[0] = number = _best_profile(data, work)
    size = encode_as(PROFILES[number], data, out[1:], work)
    return None if size < 0 else 1 + size


def decode(payload: Span, data: Span, parameter: int, work: Workspace) -> None:
    if not payload or payload.view[0] >= len(PROFILES):
        raise CorruptError("a cm block names no known profile")
    if _run(_decode, PROFILES[payload.view[0]], bytes(255), data, payload[1:], work) < 0:
        raise CorruptError("a cm block has the wrong length")


def memory(size: int, parameter: int, encoding: bool) -> int:
    """Trials take less than the block does."""
    return layout.memory(size) + _COUNTED + 4 * _LEAST_TRIAL
