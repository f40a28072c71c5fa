"""What people call the columns of a list of links."""

import re
import unicodedata

_WORDS = {
    "src": ("src", "source", "from", "sender", "transmitter", "tx", "origin"),
    "dst": (
        "dst",
        "dest",
        "destination",
        "to",
        "receiver",
        "rx",
        "target",
        "neighbor",
        "neighbour",
    ),
    "pdr": (
        *("pdr", "prr", "psr", "delivery", "deliveryratio", "deliveryrate", "reception"),
        *("receptionratio", "receptionrate", "successratio", "successrate", "reliability", "ratio"),
    ),
    "rssi_dbm": ("rssi", "rss", "signal", "signalstrength", "rxpower"),
    "channel": ("channel", "channels", "chan", "ch"),
    "time": ("datetime", "timestamp", "time", "date"),
    "tx_count": ("txcount", "sent", "txpackets", "numtx"),
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words}
_PERCENT = "percentage|percent|pct"
_FILLER = f"(?:mean|average|avg|packets?|frames?|link|node|mote|id|name|(?:in)?(?:dbm|{_PERCENT}))*"


def role_of(heading: str) -> str | None:
    """Such as `From node`, `mean_rssi` or `PDR (%)`."""
    name = re.split(r"[(\[]", _plain(heading), maxsplit=1)[0]
    word = re.sub("[^a-z0-9]", "", name)
    return _ROLES.get(word) or _ROLES.get(re.sub(f"^{_FILLER}|{_FILLER}$", "", word))


def says_percent(heading: str) -> bool:
    return bool(re.search(rf"{_PERCENT}|\b0 ?(?:-|to|\.\.) ?100\b", _plain(heading)))


def _plain(heading: str) -> str:
    return unicodedata.normalize("NFKD", heading[:100]).casefold().replace("%", " percent")
