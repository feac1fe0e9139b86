"""A `Record` behaves as the `NamedTuple` that type checkers take it for."""

import pickle
from typing import NamedTuple

import pytest

from bwtar.records import Record


class Ours(Record):
    first: int
    second: "list[int]" = None
    third: str = "c"

    @property
    def doubled(self):
        return 2 * self.first


class Theirs(NamedTuple):
    first: int
    second: "list[int]" = None
    third: str = "c"


@pytest.mark.parametrize(
    "use",
    [
        lambda kind: kind(1),
        lambda kind: kind(1, third="x"),
        lambda kind: kind(third=3, first=1, second=2).third,
        lambda kind: kind._make([1, 2, 3])._replace(second=5)._asdict(),
        lambda kind: (kind._fields, kind._field_defaults, kind.__match_args__),
        lambda kind: repr(kind(1)).removeprefix(kind.__name__),
        lambda kind: (hash(kind(1)), hasattr(kind(1), "__dict__")),
    ],
)
def test_the_same_results(use):
    assert use(Ours) == use(Theirs)


@pytest.mark.parametrize(
    "misuse",
    [
        Ours,
        lambda: Ours(1, 2, 3, 4),
        lambda: Ours(1, first=1),
        lambda: Ours(1, fourth=4),
        lambda: Ours(1)._replace(fourth=4),
    ],
)
def test_wrong_arguments(misuse):
    with pytest.raises(TypeError):
        misuse()


def test_it_travels_and_cannot_be_changed():
    arrived = pickle.loads(pickle.dumps(Ours(4)))
    assert (type(arrived), arrived.doubled) == (Ours, 8)
    with pytest.raises(AttributeError):
        arrived.first = 5
