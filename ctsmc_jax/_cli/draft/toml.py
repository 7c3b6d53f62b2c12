"""Values as a model file spells them."""

import json
import re
from typing import Any


def toml(value: Any) -> str:
    """JSON's text, numbers and lists are TOML's too, but for one control code."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml(str(k))} = {toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def as_label(value: Any) -> Any:
    """A whole number as an integer, whether it came as a float or as plain digits."""
    if isinstance(value, str):
        return int(value) if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", value) else value
    return int(value) if abs(value) < 1e15 and value == int(value) else value
