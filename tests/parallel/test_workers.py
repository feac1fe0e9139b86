import threading

import pytest

from bwtar.errors import CorruptError, LimitError
from bwtar.parallel import limits
from bwtar.parallel.workers import Job, Workers

MIB = 1 << 20


def test_results_keep_their_order_and_steps_are_drawn_lazily():
    second_is_done, drawn = threading.Event(), []

    def work(number, _):
        if number == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return -number

    def steps():
        for number in range(100):
            drawn.append(number)
            yield number, Job(work, (number,), 0) if number % 10 != 9 else None

    for count, (number, result) in enumerate(Workers(2).map(steps())):
        assert (number, result) == (count, None if count % 10 == 9 else -count)
        assert len(drawn) <= count + 7
    assert count == 99


def test_jobs_shrink_to_fit_the_memory():
    steps = [(0, Job(lambda _: threading.current_thread(), (), 100 * MIB))] * 50
    assert len({thread for _, thread in Workers(8, 200 * MIB).map(steps)}) == 1
    assert Workers(8, 400 * MIB).fit(100 * MIB) == 3
    with pytest.raises(LimitError, match="budget is 100 MiB"):
        list(Workers(8, 100 * MIB).map(steps))


def test_an_error_comes_after_the_results_before_it():
    def steps():
        yield "first", Job(lambda _: 1, (), 0)
        raise CorruptError("late")

    results = Workers(2).map(steps())
    assert next(results) == ("first", 1)
    with pytest.raises(CorruptError, match="late"):
        next(results)


def test_a_lone_job_borrows_the_idle_core():
    both = threading.Barrier(2, timeout=30)
    job = Job(lambda work: work.parallel([both.wait, both.wait]), (), 0)
    [(_, results)] = Workers(2).map([(0, job)])
    assert sorted(results) == [0, 1]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a/b\n", {"a/b/memory.max": "max", "a/memory.max": "4096", "a/cpu.max": "500 1000"}),
        (
            "4:memory:/a\n3:cpu,cpuacct:/\n",
            {
                "memory/a/memory.limit_in_bytes": "4096",
                "cpu,cpuacct/cpu.cfs_quota_us": "1000",
                "cpu,cpuacct/cpu.cfs_period_us": "1000",
            },
        ),
    ],
)
def test_cgroup_limits(tmp_path, monkeypatch, membership, files):
    for name, text in {"self": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", str(tmp_path))
    monkeypatch.setattr(limits, "_MEMBERSHIP", str(tmp_path / "self"))
    assert (Workers().jobs, Workers().memory) == (1, 4096)
