"""The table that `init` is given: its columns, where no flag names them, and signs of its shape."""

import re
import warnings
from collections.abc import Hashable, Sequence

from ..._data.labels import folded, listing, quote
from ..._data.table import Data
from ..._errors import DataError
from ..._io.tables.options import make_options
from ..._io.tables.reading import open_source
from ..._io.tables.source import NoSuchColumn
from ..console import UsageError, shell_word, tell
from ..data_keys import Reading, read_data, shape_of
from ..flags import flag

_TIME = "(?:t|time|date|day|age)?"
# The usual titles of a table of stays, without their punctuation.
_USUAL = {
    "subject": "id|subject(?:id)?|patient(?:id)?|ptnum|pid",
    "state": "from(?:state)?|state(?:from|h)|origin|source|istate|state",
    "to": "to(?:state)?|state(?:to|j)|next(?:state)?|destination|target",
    "start": f"{_TIME}(?:start|begin|entry){_TIME}|t0",
    "stop": f"{_TIME}(?:stop|end|exit){_TIME}|t1",
    "duration": "duration|sojourn|length|time",
    "status": "status",
}
_OPENING = ("encoding", "delimiter", "sheet")


def first_reading(reading: Reading, covariates: Sequence[str]) -> Data:
    """The data. `reading` gains the columns that are found by their titles."""
    if len(reading.get("value", ())) > 1:
        raise UsageError("init takes one --value; add the others to the model file afterwards")
    if shape_of(reading) != "readings":
        return read_data(reading, None, covariates)
    named = reading.keys() & {"time", "every", "value"}
    titles = _titles(reading)
    stays = _stay_columns(titles)
    # A column called "time" may as well hold the time of the jump as the length of the stay.
    timed = "stop" in stays or folded(stays.get("duration", "time")) != "time"
    evident = timed and {"state", "to"} <= stays.keys()
    if evident and not named and not {"time", "state"} <= set(map(folded, titles)):
        reading |= {key: title for key, title in stays.items() if key not in reading}
        tell(f"note: the table has a row for each stay, and is read with {_flags(stays)}")
        return read_data(reading, None, covariates)
    reading.setdefault("value", ["state"])
    if "every" not in reading:
        reading.setdefault("time", "time")
    hint = _stays_hint(stays, reading)
    used = {folded(title) for title in (reading.get("time"), *reading["value"])}
    # Read as visits, a table of stays loses each subject's first state or last jump.
    misread = used <= {folded(title) for title in stays.values()}
    if evident and misread:
        raise UsageError(hint)
    try:
        data = read_data(reading, None, covariates)
    except NoSuchColumn as error:
        if len(named) > 1:
            raise
        ask = "name yours with --subject, --time and --value"
        raise UsageError(f"{error}; {ask}" + f". But {hint}" * bool(hint)) from None
    if hint and (misread or "stop" in stays):
        tell(f"warning: this draft takes each row for a visit. But {hint}")
    return data


def _titles(reading: Reading) -> Sequence[Hashable]:
    """The header, as it is found from the columns that are named."""
    named = {key: reading[key] for key in ("time", "value", "subject", *_OPENING) if key in reading}
    request = make_options({"time": "time", "value": "state"} | named, "readings").request()
    try:
        with warnings.catch_warnings(action="ignore"):
            return open_source(reading["file"], request).titles
    except NoSuchColumn as error:
        return error.titles
    except DataError:
        return ()


def _stay_columns(titles: Sequence[Hashable]) -> dict[str, str]:
    plain = {re.sub(r"[\W_]", "", folded(title)): str(title) for title in titles}
    found = {}
    for key, usual in _USUAL.items():
        if fitting := [title for word, title in plain.items() if re.fullmatch(usual, word)]:
            found[key] = fitting[0]
    limits = {"start", "stop"} <= found.keys()
    unused = ["duration"] if limits else ["stop"] if "duration" in found else ["start", "stop"]
    return {key: title for key, title in found.items() if key not in unused}


def _stays_hint(stays: dict[str, str], reading: Reading) -> str:
    keys = [key for key in ("start", "stop") if "stop" in stays]
    keys = keys or ([key for key in ("state", "to") if {"state", "to"} <= stays.keys()])
    if not keys:
        return ""
    flags = {"state": reading["value"][0], "to": "COLUMN"} | stays
    flags |= {} if flags.keys() & {"stop", "duration"} else {"duration": "COLUMN"}
    flags |= {"subject": reading["subject"]} if "subject" in reading else {}
    length = f", whose length is {quote(flags['duration'])}" if "duration" in stays else ""
    return (
        f"the columns {listing((stays[key] for key in keys), ' and ')} suggest a row for each "
        f"stay{length}. If so, in place of --time and --value give: {_flags(flags)}"
    )


def _flags(columns: dict[str, str]) -> str:
    return " ".join(f"{flag(key)} {shell_word(title)}" for key, title in columns.items())
