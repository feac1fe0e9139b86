"""Measures every pipeline on the user's own data."""

import time
from collections.abc import Iterable, Iterator

from bwtar.archive import coding
from bwtar.codecs.registry import PIPELINES, Pipeline, parse_codec
from bwtar.codecs.settings import Settings
from bwtar.errors import CorruptError
from bwtar.native.buffers import Workspace
from bwtar.parallel.workers import Workers
from bwtar.records import Record

_WARM_UP = bytes(range(16)) * 64


class Trial(Record):
    pipeline: Pipeline
    raw_size: int
    stored_size: int
    pack_seconds: float
    unpack_seconds: float


def try_pipelines(blocks: list[bytes], workers: Workers) -> Iterator[Trial]:
    """Each round trip is checked. Times are for one core, with no filters."""
    for pipeline in PIPELINES:
        settings = Settings(parse_codec(pipeline.name), filters=())
        round_trips([_WARM_UP], settings, workers)  # compiles and loads the kernels
        yield Trial(pipeline, sum(map(len, blocks)), *round_trips(blocks, settings, workers))


def round_trips(
    blocks: Iterable[bytes], settings: Settings, workers: Workers
) -> tuple[int, float, float]:
    """The blocks' stored size, and the seconds to pack and to unpack them."""
    work = Workspace()
    size, packing, unpacking = 0, 0.0, 0.0
    for block in blocks:
        job = coding.encode_job(block, settings, verify=False)
        workers.fit(job.memory, job.least)
        started = time.perf_counter()
        payload, info = job.function(*job.args, work)
        packed_at = time.perf_counter()
        decoded = coding.decode(payload, info, work)
        unpacking += time.perf_counter() - packed_at
        packing += packed_at - started
        if isinstance(decoded, CorruptError):
            raise decoded
        size += info.stored_size
    return size, packing, unpacking
