"""The small syntaxes within one word of the command line: numbers, pairs, and a file's settings."""

import re
from pathlib import Path

_SETTINGS = re.compile(r"(.+?)((?::(?:name|shape|dtype|phases|flip)=[^:]+)+)")


def number_of(text: str) -> float | None:
    """Return the number that a text is, if it is one."""
    try:
        return float(text)
    except ValueError:
        return None


def table_of(option: str, items: list[str]) -> dict[str, float]:
    """Return KEY=NUMBER items, separated by blanks or commas, as a dict."""
    pairs = [item.partition("=") for group in items for item in group.split(",")]
    table = {key: number_of(value) for key, _, value in pairs}
    if None in table.values() or len(table) < len(pairs):
        raise ValueError(f"{option} takes distinct KEY=NUMBER pairs, not {' '.join(items)}.")
    return {key: float(value) for key, _, value in pairs}


def file_and_settings(text: str) -> tuple[str, dict[str, str]]:
    """Return the parts of a word such as `m.npz:name=head:flip=y`, unless a file is called so."""
    match = _SETTINGS.fullmatch(text)
    if match is None or Path(text).exists():
        return text, {}
    return match[1], dict(item.split("=", 1) for item in match[2].split(":")[1:])


def is_table(text: str | None) -> bool:
    """Return whether a word gives values by name, as NAME=VALUE,NAME=VALUE."""
    if text is None or file_and_settings(text)[1]:
        return False
    return "=" in text and not Path(text).exists()
