"""A model file as tables whose keys and types are checked as they are read."""

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from .._data.labels import folded, listing, quote, suggestion
from .._errors import ModelError
from .._io.tables.formats.delimited import detect_encoding

MAX_MODEL_FILE_BYTES = 2**22
MAX_NESTING = 16
_LONG_DOTTED_KEY = re.compile(
    rf"""(?:\.[ \t]*(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*){{{MAX_NESTING}}}"""
)

LABEL = (str, int)
CODE = (str, int, float)
_KIND_NAMES = {
    (str,): "text in quotes",
    (int,): "a whole number",
    (bool,): "true or false",
    (dict,): "a table",
    LABEL: "text or a whole number",
    CODE: "text or a number",
}


class Section:
    """One table of the file. Its keys may be typed in any case, with spaces or hyphens."""

    def __init__(self, table: Any, name: str, keys: Iterable[str]) -> None:
        self.name, self._table = name, {}
        keys = list(keys)
        for key, value in expect(table, name, dict).items():
            known = re.sub(r"[- ]", "_", folded(key))
            if known not in keys:
                hint = suggestion(key, keys) or f"; its keys are {', '.join(keys) or 'none'}"
                raise ModelError(f"{name} has the unknown key {quote(key)}{hint}")
            if known in self._table:
                raise ModelError(f"{name} has the key {known!r} twice; delete one")
            self._table[known] = value

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def get(self, key: str, *kinds: type, default: Any = None) -> Any:
        """The value, which must be of one of these types if any are given."""
        if key not in self._table:
            return default
        return expect(self._table[key], f"{key} in {self.name}", *kinds)

    def several(self, key: str, *kinds: type) -> list[Any]:
        """A list of values; one value stands for a list of one."""
        return several(self._table.get(key, []), f"{key} in {self.name}", *kinds)

    def numbers(self, key: str, default: Any) -> Any:
        """A number, or lists of them."""
        return numbers(self._table[key], f"{key} in {self.name}") if key in self else default


def expect(value: Any, name: str, *kinds: type) -> Any:
    """The value, if it is of one of these types. true is not a number."""
    if kinds and type(value) not in kinds:
        raise ModelError(f"{name} is {quote(value)}; it must be {_KIND_NAMES[kinds]}")
    return value


def several(value: Any, name: str, *kinds: type) -> list[Any]:
    """A list of values of these types; one value stands for a list of one."""
    return [expect(item, name, *kinds) for item in (value if isinstance(value, list) else [value])]


def numbers(value: Any, name: str) -> Any:
    """The value as floats, if it is a number or lists of numbers."""
    if isinstance(value, list):
        return [numbers(item, name) for item in value]
    if type(value) not in (int, float) or not abs(value) < 1e308:
        raise ModelError(f"{name} is {quote(value)}; it must be a finite number, without quotes")
    return float(value)


def choose(word: Any, name: str, choices: Iterable[str]) -> str:
    """The choice that a word names, whatever its case, spaces and hyphens."""
    spelled = {folded(choice): choice for choice in choices}
    if (key := re.sub(r"[-_ ]", "", folded(expect(word, name, str)))) not in spelled:
        hint = suggestion(word, spelled.values()) or f"; choose one of {listing(spelled.values())}"
        raise ModelError(f"{name} is {quote(word)}, which is not known{hint}")
    return spelled[key]


def parse_toml(content: bytes) -> dict[str, Any]:
    """The file's tables, from any Unicode encoding and any kind of line end."""
    if len(content) > MAX_MODEL_FILE_BYTES:
        raise ModelError(
            f"a model file may have {MAX_MODEL_FILE_BYTES:,} bytes, and this has more; "
            "the model comes first on the command line, and the table second"
        )
    text = _decoded(content)
    if not text.strip():
        raise ModelError("the file is empty; `ctsmc init` writes a model file from a table")
    too_deep = ModelError(f"tables or lists are nested over {MAX_NESTING} deep; flatten them")
    if _LONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ModelError(f"this is not valid TOML: {error}{_syntax_hint(text, error)}") from None
    if _deeper_than(tables, MAX_NESTING):
        raise too_deep
    return tables


def _decoded(content: bytes) -> str:
    try:
        text = content.decode(detect_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} is not UTF-8 text; save the file as UTF-8, or, if this is the table, "
            "put it after the model file"
        ) from None
    text = re.sub(r"\r\n?", "\n", text).removesuffix("\x1a")
    # Text that is copied from a web page may bring its fence along.
    text = re.sub(r"(?m)^```\w*$", "", text)
    return unicodedata.normalize("NFC", text.replace("\u00a0", " "))


def _syntax_hint(text: str, error: ValueError) -> str:
    found, lines = re.search(r"at line (\d+)", str(error)), text.rstrip("\n").split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1] if found else lines[-1]
    hints = {
        r"[“”„‘’]": 'use straight quotes, "like this"',
        r"\\": "write a path with / or in single quotes",
        r"""^\s*[^"'\s][^=]*(->|→)""": 'put a transition in quotes, as in "1 -> 2"',
        r"=\s*\d+,\d": "write numbers with a decimal point",
        r"(?i)=\s*(true|false|yes|no)\b": "write true or false, in small letters",
        r"=\s*\[?\s*[^\W\d]": "put text in quotes",
        r"^[^=#]*[,;\t][^=]*$": "if this is the table, it comes second, after the model file",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line[:200])), None)
    return f"; the line is {quote(line.strip())}" + (f": {hint}" if hint else "")


def _deeper_than(value: Any, depth: int) -> bool:
    if not isinstance(value, (Mapping, list)):
        return False
    items = value.values() if isinstance(value, Mapping) else value
    return depth == 0 or any(_deeper_than(item, depth - 1) for item in items)


def one_number(value: Any, name: str) -> float:
    if isinstance(value, list):
        raise ModelError(f"{name} has the list {quote(value)} where one number belongs")
    return numbers(value, name)


def tagged(
    entry: Any, name: str, tag: str, keys: dict[str, list[str]], other_keys: tuple[str, ...] = ()
) -> tuple[str, Section]:
    """The kind of an entry such as { law = "Gamma", shape = 2 }, or "Gamma" alone, and its keys."""
    table = entry if isinstance(entry, dict) else {tag: entry}
    words = [value for key, value in table.items() if folded(key) == tag]
    if not words:
        raise ModelError(f"{name} needs the key {tag}, which is one of {listing(keys)}")
    kind = choose(words[0], f"the {tag} of {name}", keys)
    return kind, Section(table, name, [tag, *keys[kind], *other_keys])
