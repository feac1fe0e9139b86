"""URLs as messages may show them."""

import re

_HIDDEN = "***"
# A password may hold an unescaped "/" or "@". Digits that end the host are a port.
_PASSWORD = re.compile(r"(?<=://)([^\s/:?\[]*):(?!\d+(?:[/?]|:?\s|$))(?:(?!://)\S)*@")
_TOKEN = re.compile(r"(?:(?<=http://)|(?<=https://))[^\s/:?@]+@")
_QUERY = re.compile(r"(://(?:(?!: )[^?\n])*\?)\S*?(?=:?(?:\s|$))")


def without_secrets(text: str) -> str:
    """Hides the password and the query, which may be a signature, of each URL in the text."""
    text = _TOKEN.sub(f"{_HIDDEN}@", _PASSWORD.sub(rf"\1:{_HIDDEN}@", text))
    return _QUERY.sub(rf"\1{_HIDDEN}", text)


def shown(url: str) -> str:
    """`without_secrets` for one URL, which may hold spaces."""
    return without_secrets(url.replace(" ", "%20")) if "://" in url else url
