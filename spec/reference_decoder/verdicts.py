"""FORMAT.md, "Conventions": the ways to refuse an archive."""


class Refusal(Exception):
    verdict: str


class NotAnArchive(Refusal):
    verdict = "not an archive"


class Truncated(Refusal):
    verdict = "truncated"


class Damaged(Refusal):
    verdict = "damaged"


class TooNew(Refusal):
    verdict = "too new"


class NeedsKey(Refusal):
    verdict = "needs a key"


class PastALimit(Refusal):
    verdict = "past a limit"


def within(value: int, least: int, most: int, name: str) -> int:
    """The value, if it is in its stated range."""
    if not least <= value <= most:
        raise Damaged(f"{name} is {value}, and must be from {least} to {most}")
    return value


def limited(value: int, limit: int, name: str) -> int:
    """The value, if it is within its entry in "Limits"."""
    if value > limit:
        raise PastALimit(f"{name} is {value}, and the limit is {limit}")
    return value
