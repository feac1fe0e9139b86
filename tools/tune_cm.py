"""Suggests contexts for one of the `cm` pipeline's profiles.

    python tools/tune_cm.py TEXT|BINARY|TABLE FILE...

Tries each candidate in place of the context that is missed least, and keeps it if the files get
smaller. The first five contexts stay, as short samples undervalue long contexts. Profiles are part
of the format: new ones need a new pipeline id.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean

from bwtar.bitstream import cm_layout as layout
from bwtar.bitstream import cm_profiles
from bwtar.bitstream.cm_profiles import Context, Profile
from bwtar.codecs.pipelines import cm
from bwtar.native.buffers import Workspace

FIXED = 5
LEAST_GAIN = 0.0005
NAMES = list(vars(layout))[list(vars(layout)).index("NOTHING") :]  # of the features, by number

WORDY = [
    *(Context(0xFF, each) for each in (layout.CELL_ABOVE, layout.AFTER_PAIR, layout.ABOVE)),
    *(Context(0, each) for each in (layout.LONG_SHAPE, layout.CELL, layout.CELL_ABOVE)),
    *(Context(0, layout.TOKEN, each) for each in (layout.LAST_WORD, layout.SHAPE, layout.ABOVE)),
    *(Context(0, each, layout.CELL_ABOVE) for each in (layout.CELL, layout.SHAPE)),
    Context(0xFF, layout.MARKS),
    Context(0, layout.RECORD, layout.FIELD),
    *map(Context, (0xFFFFFFFFFF, 0xFFFF00, 0xFFFFFFFFFFFFFFFF)),
]
SPARSE = [
    *map(Context, (0xFF00FF, 0xFF0000FF, 0xFFFF00FF00, 0xFF0000, 0xFFFFFF00, 0xE0E0E0E0E0E0)),
    *map(Context, (0xC0C0C0FF, 0xF0F0FFFF, 0xFFFF00000000, 0xF8F8F8, 0xFFFFFF0000000000)),
    *(Context(0xFF, each) for each in (layout.RECORD, layout.FIELD, layout.AFTER_PAIR)),
    *(Context(0, each) for each in (layout.TOKEN, layout.SHAPE, layout.FIELD)),
]


def cost(profile: Profile, files: list[bytes], work: Workspace) -> float:
    with work.scope():
        out = work.take(2 * max(map(len, files)) + 1024)
        return geometric_mean(cm.encode_as(profile, work.copy(data), out, work) for data in files)


def with_context(profile: Profile, place: int, context: Context) -> Profile:
    contexts = list(profile.contexts)
    contexts[place] = context
    return profile._replace(contexts=tuple(contexts))


def least_missed(profile: Profile, files: list[bytes], work: Workspace) -> int:
    def cost_without(place: int) -> float:
        return cost(with_context(profile, place, profile.contexts[0]), files, work)

    return min(range(FIXED, layout.CONTEXTS), key=cost_without)


def spelled(context: Context) -> str:
    features = (f"layout.{NAMES[each]}" for each in context[1:] if each)
    return f"Context({', '.join([f'0x{context.mask:X}', *features])}),"


def main() -> None:
    parser = argparse.ArgumentParser(description="Tune a profile of the cm pipeline.")
    parser.add_argument("profile", choices=["TEXT", "BINARY", "TABLE"])
    parser.add_argument("files", nargs="+", type=Path, help="a few MB of that kind of data")
    arguments = parser.parse_args()
    profile: Profile = getattr(cm_profiles, arguments.profile)
    files, work = [path.read_bytes() for path in arguments.files], Workspace()
    work.reserve(cm.memory(max(map(len, files)), 0, True) + 4 * sum(map(len, files)))
    least, place = cost(profile, files, work), least_missed(profile, files, work)
    print(f"{least:.0f} at first")
    for context in SPARSE if arguments.profile == "BINARY" else WORDY:
        if context in profile.contexts:
            continue
        trial = with_context(profile, place, context)
        if (size := cost(trial, files, work)) < least * (1 - LEAST_GAIN):
            print(f"{size:.0f} with {spelled(context)} in place {place}", flush=True)
            profile, least, place = trial, size, least_missed(trial, files, work)
    print(*map(spelled, profile.contexts), sep="\n")


if __name__ == "__main__":
    main()
