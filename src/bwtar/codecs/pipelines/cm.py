"""Context mixing, with no sorting (spec/pipelines/cm.md)."""

import struct
from collections import Counter
from functools import partial
from itertools import accumulate

from bwtar.bitstream import cm_layout as layout
from bwtar.bitstream.cm_profiles import PROFILES, Profile
from bwtar.codecs import sampling
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_COUNTED, _COUNTED_SLICE = 128 << 10, 256
_RAREST_BITS = 14
_SEAM_SHARE = 5  # a split between classes may be this much less even; it gains 0.2 to 1%
_TINY = 512  # the profiles differ by a few bytes here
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


def fit_tree(profile: Profile, counts: Counter[int]) -> bytes:
    """The splits, level by level, of a tree whose nodes about halve the counts of their bytes."""
    order, floor = profile.order, 1 + (counts.total() >> _RAREST_BITS)
    below = list(accumulate((counts[byte] + floor for byte in order), initial=0))

    def imbalance(low: int, high: int, split: int) -> int:
        toll = 0 if order[split] in profile.seams else (below[high] - below[low]) // _SEAM_SHARE
        return abs(2 * below[split] - below[low] - below[high]) + toll

    ranges, splits = [(0, 256, 0)], []
    for low, high, depth in ranges:
        split = low + high >> 1
        if depth < layout.CHOSEN_DEPTH and high - low > 2:
            split = min(range(low + 1, high), key=partial(imbalance, low, high))
        splits.append(split)
        halves = (low, split), (split, high)
        ranges += [(start, end, depth + 1) for start, end in halves if end - start > 1]
    return bytes(splits)


def encode_as(profile: Profile, data: Span, stream: Span, work: Workspace) -> int:
    """The size of the stream, or a negative number if it does not fit."""
    with work.scope():
        counts = Counter(sampling.sample(data, _COUNTED, _COUNTED_SLICE, work).view)
    return _run(_encode, profile, fit_tree(profile, counts), data, stream, work)


def _best_profile(data: Span, work: Workspace) -> int:
    """The number of the profile that codes a sample smallest."""
    if len(data) < _TINY:
        return 0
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
