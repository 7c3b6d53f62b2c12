"""Tables and pictures, each written whole or not at all."""

import argparse
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._atomic import atomic_path
from .._plot.axes import pyplot
from .console import UsageError, printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet")
_NOT_WRITTEN = (
    ".xlsx",
    ".xls",
    ".ods",
    ".json",
    ".toml",
    ".gz",
    ".zip",
    ".sav",
    ".dta",
    ".rds",
    ".png",
    ".pdf",
    ".svg",
)
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def check_outputs(arguments: argparse.Namespace, inputs: Iterable[Any]) -> None:
    """Refuse now what could not be written after the work is done, or would destroy an input."""
    files = (os.path.expanduser(name) for name in inputs if name)
    taken = {_identity(file): "is also an input" for file in files if os.path.exists(file)}
    for option in ("out", "table", "paths", "plot"):
        name = getattr(arguments, option, None)
        if name is None or (name == "-" and option != "plot"):
            continue
        path, real = Path(name).expanduser(), os.path.realpath(os.path.expanduser(name))
        problem = taken.get(_identity(real)) or _unwritable(path, real)
        problem = problem or _wrong_kind(arguments.command, option, path.suffix.lower())
        if problem:
            raise UsageError(f"--{option} {name} {problem}; choose another name")
        taken[_identity(real)] = f"is also the file of --{option}"
    if getattr(arguments, "plot", None):
        # A picture goes to a file, so no window system is needed.
        os.environ["MPLBACKEND"] = "Agg"
        pyplot()


def _identity(file: str) -> object:
    """What all the names of one file share: links, and other letter cases where those are one."""
    try:
        about = os.stat(file)
    except OSError:
        return os.path.normcase(file)
    return (
        (about.st_dev, about.st_ino) if about.st_ino else os.path.normcase(os.path.realpath(file))
    )


def _unwritable(path: Path, real: str) -> str | None:
    if path.is_dir():
        return "is a folder"
    if path.exists() and not path.is_file():
        return None
    if not os.path.isdir(folder := os.path.dirname(real)):
        return "is in a folder that does not exist"
    writable = os.access(folder, os.W_OK) and (not path.exists() or os.access(path, os.W_OK))
    return None if writable else "is read-only, or its folder is"


def _wrong_kind(command: str, option: str, suffix: str) -> str | None:
    if option == "plot":
        return None if suffix in _PICTURE_SUFFIXES else "must end in .png, .pdf or .svg"
    if option == "out" and command == "fit":
        wrong = suffix != ".json" and suffix in (*TABLE_SUFFIXES, *_NOT_WRITTEN)
        return "would be a saved fit, which is .json (--table writes a table)" if wrong else None
    if command == "report":
        return None if suffix in (".html", ".htm", "") else "would be a web page, which is .html"
    if command == "init":
        return None
    return "would be a table: .csv, .tsv or .parquet" if suffix in _NOT_WRITTEN else None


def write_text(text: str, out: str | None) -> None:
    """To the file, or to standard output."""
    if out in (None, "-"):
        sys.stdout.write(printable(text) if sys.stdout.isatty() else text)
        return
    with atomic_path(out) as path:
        path.write_text(text, "utf-8", "backslashreplace", newline="")


def write_table(frame: "pd.DataFrame", out: str | None) -> None:
    """As CSV unless the file's name says TSV or Parquet."""
    suffix = Path(out or "").suffix.lower()
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    frame = frame.copy()
    for name in texts:
        frame[name] = frame[name].map(str if suffix == ".parquet" else _inert, na_action="ignore")
    if out and suffix == ".parquet":
        with atomic_path(out) as path:
            frame.rename(columns=str).to_parquet(path, index=False)
        return
    for place in np.flatnonzero([dtype == np.float64 for dtype in frame.dtypes]):
        frame.isetitem(place, _tidied(frame.iloc[:, place].to_numpy()))
    text = frame.to_csv(
        sep="\t" if suffix == ".tsv" else ",",
        header=[str(_inert(name)) for name in frame.columns],
        index=False,
        lineterminator="\n",
    )
    write_text(text, out)


def _tidied(numbers: np.ndarray) -> np.ndarray:
    """8.5 for 8.500000000000002: a number within rounding of one with ten digits becomes that."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(9 - np.floor(np.log10(np.abs(numbers))), 0, 22)
        short = np.rint(numbers * scale) / scale
        # Epochs are large, and their last digits tell times apart.
        near = (np.abs(short - numbers) <= 1e-13 * np.abs(numbers)) & (np.abs(numbers) < 1e7)
    return np.where(near, short, numbers)


def _inert(cell: object) -> object:
    """A spreadsheet shows text that follows an apostrophe, where it would run a formula."""
    if not isinstance(cell, str):
        return cell
    # A bare carriage return is not quoted by the writer, and would start a new row.
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")
    return "'" + cell if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def new_figure(rows: int, height: float = 3.0) -> tuple["Figure", list[Any]]:
    """A figure with this many axes, one above another."""
    figure, axes = pyplot().subplots(
        rows, figsize=(8, 0.5 + height * rows), layout="constrained", squeeze=False
    )
    return figure, list(axes[:, 0])


def write_figure(figure: "Figure", out: str) -> None:
    """Save the figure and close it."""
    try:
        with atomic_path(out) as path:
            figure.savefig(path, dpi=130)
    finally:
        pyplot().close(figure)
