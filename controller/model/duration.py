"""Durations as people type them."""

import re

_SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86_400),
    **dict.fromkeys(["w", "week", "weeks"], 604_800),
}
_TERM = re.compile(r"(\d{1,15}(?:\.\d{1,15})?)\s*([a-z]+)\s*")


def parse_duration(text: str) -> float:
    """Seconds in "5h", "90 min" or "1h 30m". A bare number is refused: its unit is a guess."""
    cleaned = text.strip().lower()
    terms = _TERM.findall(cleaned)
    if not terms or _TERM.sub("", cleaned) or any(unit not in _SECONDS for _, unit in terms):
        raise ValueError(f"{text[:40]!r} is not a duration such as '5h', '90 min' or '1h 30m'")
    return sum(float(amount) * _SECONDS[unit] for amount, unit in terms)


def format_duration(seconds: float) -> str:
    """The two largest units, which `parse_duration` reads back."""
    rest = round(seconds)
    parts: list[str] = []
    for unit in "dhms":
        amount, rest = divmod(rest, _SECONDS[unit])
        if amount or parts:
            parts.append(f"{amount}{unit}" if amount else "")
    return " ".join(parts[:2]).strip() or "0s"
