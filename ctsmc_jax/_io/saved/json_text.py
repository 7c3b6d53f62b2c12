"""The text of a saved file: strict JSON, within limits on size and nesting."""

import json
from collections import Counter
from typing import Any

from ..._errors import ModelError

MAX_FILE_BYTES = 2**28
MAX_NESTING = 64
# A parsed value takes many times the memory of its text, so values are counted first.
MAX_VALUES = 2**24
MAX_CONTAINERS = 2**20

_TOO_DEEP = f"it is nested more than {MAX_NESTING} levels deep, which is the limit"


def dump(document: Any) -> bytes:
    # A lone surrogate in a label has no UTF-8, and its backslash form is also JSON's.
    return (_text(document, "") + "\n").encode("utf-8", "backslashreplace")


def parse(content: bytes) -> Any:
    """The document in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    check_size(len(content))
    containers = content.count(b"[") + content.count(b"{")
    if content.count(b",") > MAX_VALUES or containers > MAX_CONTAINERS:
        raise ModelError(
            f"it is past the limit of {MAX_VALUES} values or of {MAX_CONTAINERS} lists and objects"
        )
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ModelError(_TOO_DEEP) from None
    except UnicodeDecodeError as error:
        raise ModelError(
            f"it is not Unicode text (byte {error.start}); it is cut off, or is not a file that "
            "save wrote, or an editor changed its encoding, which should be UTF-8"
        ) from None
    except json.JSONDecodeError as error:
        raise ModelError(
            f"it is cut off, damaged or not JSON (line {error.lineno}, column {error.colno}: "
            f"{error.msg}); save it again, or restore a copy"
        ) from None
    except ModelError:
        raise
    except ValueError:
        raise ModelError("it holds an integer with thousands of digits") from None
    _check_nesting(document)
    return document


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ModelError(f"it is larger than {MAX_FILE_BYTES // 2**20} MiB, which is the limit")


def check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ModelError(_TOO_DEEP)


def _check_nesting(document: Any) -> None:
    level, depth = [document], 0
    while level := [item for item in level if isinstance(item, list | dict)]:
        depth += 1
        check_depth(depth)
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ModelError(f"it gives the key {key!r:.80} twice in one object; keep one")
    return found


def _text(value: Any, indent: str) -> str:
    """Indented JSON, in which a row of numbers or a simple law stays on one line."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if not any(isinstance(item, list | dict) for item in items):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    keys = [f"{_text(key, '')}: " for key in value] if isinstance(value, dict) else None
    lines = (inner + (keys[i] if keys else "") + _text(x, inner) for i, x in enumerate(items))
    opening, closing = "{}" if keys else "[]"
    return opening + "\n" + ",\n".join(lines) + "\n" + indent + closing
