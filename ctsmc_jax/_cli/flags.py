"""The flags that several commands share."""

import argparse
import math
from typing import Any

_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
# The keys of a model file's [data] that are also flags, and what each flag is given.
DATA_FLAGS: dict[str, dict[str, Any]] = {
    "subject": {"metavar": "COLUMN", "help": "the column of subjects"},
    "time": {"metavar": "COLUMN", "help": "the column of times or dates"},
    "value": {"metavar": "COLUMN", "action": "append", "help": "the column of readings"},
    "exact_values": {
        "metavar": "VALUE",
        "action": "append",
        "help": "a value, such as death, that is entered at exactly its row's time",
    },
    "all_jumps_seen": _SWITCH | {"help": "every jump has a row, at its exact time"},
    "every": {
        "metavar": "GAP",
        "type": float,
        "help": "in place of --time: rows are this far apart",
    },
    "min_stay": {
        "metavar": "LENGTH",
        "type": float,
        "help": "move a jump that ties with the one before it later by this much",
    },
    "drop_missing": _SWITCH | {"help": "leave out the rows that lack a covariate"},
    "missing": {"metavar": "VALUE", "action": "append", "help": "a code for a missing value"},
    "time_unit": {"metavar": "UNIT", "help": "the unit in which dates are counted (days)"},
    "date_order": {"choices": ("dmy", "mdy", "ymd"), "help": "the order of day and month"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: . or ,"},
    "delimiter": {"metavar": "MARK", "help": "the character between fields"},
    "encoding": {"metavar": "NAME", "help": "the code page, such as cp1250"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "similar_subjects": {"choices": ("same", "different"), "help": "p01 and P01, or 007 and 7"},
}
# Those for an event history, in place of --time and --value.
_HISTORY_FLAGS: dict[str, dict[str, Any]] = {
    "state": {"metavar": "COLUMN", "help": "a row for each stay: the column of its state"},
    "to": {"metavar": "COLUMN", "help": "the next state; missing or the same if censored"},
    "start": {"metavar": "COLUMN", "help": "the time at which the stay begins"},
    "stop": {"metavar": "COLUMN", "help": "the time at which it ends"},
    "duration": {"metavar": "COLUMN", "help": "in place of those two, its length"},
    "status": {
        "metavar": "COLUMN",
        "help": "with a row for each transition at risk: 1 if it happened",
    },
    "first": {"metavar": "STATE", "help": "a row for each subject: the state entered at time 0"},
    "events": {
        "metavar": ("STATE", "TIME", "FLAG"),
        "nargs": 3,
        "action": "append",
        "help": "a state, and the columns of when and whether it is entered",
    },
}
DATA_FLAGS |= _HISTORY_FLAGS


def flag(key: str) -> str:
    """The flag for a key of [data]."""
    return "--" + (key[:-1] if key in ("exact_values", "events") else key).replace("_", "-")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table (the same as keys under [data])")
    histories = parser.add_argument_group(
        "reading an event history, in place of --time and --value"
    )
    for key, settings in DATA_FLAGS.items():
        (histories if key in _HISTORY_FLAGS else group).add_argument(
            flag(key), dest=key, **settings
        )


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file (TOML) or a saved fit (JSON)")


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("data", metavar="DATA", nargs="?", help="the table, if not MODEL's own")
    parser.add_argument("--only", metavar="SUBJECT", action="append", help="use only this subject")
    parser.add_argument("--tol", type=float, default=1e-6, help="the error allowed a row (1e-6)")
    add_reading(parser)


def add_outputs(parser: argparse.ArgumentParser, picture: str | None) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the table here: .csv, .tsv, .parquet")
    if picture:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {picture}: .png, .pdf, .svg")


def add_covariates(parser: Any) -> None:
    parser.add_argument(
        "--covariate",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="a covariate's number, or a factor's label",
    )


def finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number; separate times with spaces")


def horizon(text: str) -> float:
    return math.inf if text.lower() in ("inf", "infinity") else finite(text)


def _level(text: str) -> float:
    if not 0 < (level := finite(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no probability; for 90%, write 0.9")
    return level


def add_person(parser: Any) -> None:
    add_covariates(parser)
    parser.add_argument("--start-time", metavar="TIME", help="the time now on a trend's clock")


def add_confidence(parser: Any) -> None:
    parser.add_argument("--level", type=_level, help="the confidence level (0.95)")
    parser.add_argument("--robust", action="store_true", help="robust standard errors, by subject")


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 2**63):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**63 - 1")
    return int(text)


def add_seed(parser: Any) -> None:
    parser.add_argument("--seed", metavar="N", type=_seed, default=0, help="the random seed (0)")
