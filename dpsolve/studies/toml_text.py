"""TOML as people type it: curly quotes, 1/3, 25% and keys in any case."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from dpsolve.support.errors import InvalidModel

_STRAIGHT = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u2212", '"""\'\' -')
_TEXT_OR = r"(\"[^\"\n]*\"|'[^'\n]*'|#.*)|"
_BARE_NUMBER = re.compile(_TEXT_OR + r"(-?[\d.]+ */ *[\d.]+|-?[\d.]+ *%|(?<![\w.])-?\.\d+)")
_BARE_TRUTH = re.compile(_TEXT_OR + r"\b(True|TRUE|False|FALSE)\b")


def read_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = _BARE_NUMBER.sub(lambda m: m[1] or f'"{m[2]}"', text.translate(_STRAIGHT))
        text = _BARE_TRUTH.sub(lambda m: m[1] or m[2].lower(), text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.splitlines()[int(place[1]) - 1].strip() if place else ""
        hint = "Text needs quotes, and decimals a point."
        if "\\" in line:
            hint = "Write paths with / or in single quotes."
        raise InvalidModel(f"{error}{': ' * bool(line)}{line[:80]}. {hint}") from None


def read_value(text: str) -> Any:
    """One TOML value; a bare word is taken as text."""
    try:
        return read_toml(f"value = {text}")["value"]
    except InvalidModel:
        if text.lstrip().startswith(("[", "{")):
            raise
        return text.strip()


def plain_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def tidied(value: Any, spellings: Mapping[str, str] | None = None) -> Any:
    """Tables with keys in lower case, or as `spellings` has them; in distributions too."""
    if isinstance(value, list):
        return [tidied(item, spellings) for item in value]
    if not isinstance(value, Mapping):
        return value
    table = {}
    for key, item in value.items():
        own = spellings or {}
        name = key if key in own.values() else own.get(plain_key(key), plain_key(key))
        if name in table:
            raise InvalidModel(f"The key {name} is given twice.")
        table[name] = _distributions_tidied(item)
    return table


def _distributions_tidied(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_distributions_tidied, value))
    return (
        tidied(value) if isinstance(value, Mapping) and "kind" in map(plain_key, value) else value
    )
