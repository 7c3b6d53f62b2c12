"""The commands and their arguments. Nothing heavy is imported, so that `--help` is instant."""

import argparse
import difflib
import math
import re
from typing import Any, NoReturn

_EXAMPLE = """\
example:
  ctsmc init visits.csv --subject id --time years --value stage --out model.toml
  ctsmc fit model.toml --out fit.json
  ctsmc smooth fit.json --out stages.csv --plot stages.png"""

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


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if typo := re.match(
            r"argument COMMAND: invalid choice: '(.*?)' \(choose from (.*)\)", message
        ):
            close = difflib.get_close_matches(typo[1], re.findall(r"\w+", typo[2]), n=1)
            message += f"; did you mean {close[0]}?" if close else ""
        self.exit(2, f"{self.prog}: {message}\nSee `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:  # pyright: ignore
        from importlib.metadata import version

        print(f"ctsmc {version('ctsmc-jax')}")
        parser.exit()


def flag(key: str) -> str:
    """The flag for a key of [data]."""
    return "--" + (key[:-1] if key in ("exact_values", "events") else key).replace("_", "-")


def parse(words: list[str]) -> argparse.Namespace:
    """The arguments. Flags may stand before, between or after the files."""
    parser = _Parser(
        prog="ctsmc",
        description="Fit hidden continuous-time semi-Markov chains to a table of visits.",
        epilog=_EXAMPLE + "\n\n`ctsmc demo` fits real data with no files of your own.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for add in (_init, _fit, _score, _smooth, _decode, _predict, _simulate, _demo):
        add(commands)
    if words and words[0] in commands.choices:
        known = argparse.Namespace(command=words[0])
        return commands.choices[words[0]].parse_intermixed_args(words[1:], known)
    return parser.parse_args(words or ["--help"])


def _command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=f"example:\n  ctsmc {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _data_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table (the same as keys under [data])")
    histories = parser.add_argument_group(
        "reading an event history, in place of --time and --value"
    )
    for key, settings in DATA_FLAGS.items():
        (histories if key in _HISTORY_FLAGS else group).add_argument(
            flag(key), dest=key, **settings
        )


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file (TOML) or a saved fit (JSON)")


def _model_and_data(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    parser.add_argument("data", metavar="DATA", nargs="?", help="the table, if not MODEL's own")
    parser.add_argument("--only", metavar="SUBJECT", action="append", help="use only this subject")
    parser.add_argument("--tol", type=float, default=1e-6, help="the error allowed a row (1e-6)")
    _data_flags(parser)


def _outputs(parser: argparse.ArgumentParser, picture: str | None) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the table here: .csv, .tsv, .parquet")
    if picture:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {picture}: .png, .pdf, .svg")


def _covariates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--covariate",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="a covariate's number, or a factor's label",
    )


def _finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number; separate times with spaces")


def _init(commands: Any) -> None:
    parser = _command(
        commands,
        "init",
        "write a commented model file from the transitions seen in a table",
        "visits.csv --subject id --time years --value stage --out model.toml",
    )
    parser.add_argument(
        "data", metavar="DATA", help="a text, Parquet, workbook or statistical file"
    )
    parser.add_argument(
        "--covariate", metavar="COLUMN", action="append", default=[], help="a column with effects"
    )
    parser.add_argument(
        "--law", default="Exponential", help="the law of every transition (Exponential)"
    )
    parser.add_argument(
        "--hidden", metavar="N", type=int, help="the values are measurements of N hidden states"
    )
    parser.add_argument("--out", metavar="FILE", help="write the model file here")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    _data_flags(parser)


def _fit(commands: Any) -> None:
    parser = _command(
        commands,
        "fit",
        "estimate the parameters, with standard errors",
        "model.toml --out fit.json --plot hazards.png",
    )
    parser.add_argument("--out", metavar="FILE", help="save the fit here, for the other commands")
    parser.add_argument("--table", metavar="FILE", help="write the estimates here as a table")
    parser.add_argument("--plot", metavar="FILE", help="draw the hazards: .png, .pdf, .svg")
    parser.add_argument("--robust", action="store_true", help="robust standard errors, by subject")
    _model_and_data(parser)


def _score(commands: Any) -> None:
    parser = _command(commands, "score", "the log-likelihood of a table", "fit.json others.csv")
    parser.add_argument("--per-subject", action="store_true", help="a row for each subject")
    _outputs(parser, None)
    _model_and_data(parser)


def _smooth(commands: Any) -> None:
    parser = _command(
        commands,
        "smooth",
        "the probability of each state at each row",
        "fit.json --only 17 --out stages.csv --plot stages.png",
    )
    parser.add_argument("--at", metavar="TIME", nargs="+", help="these times, in place of the rows")
    parser.add_argument("--filter", action="store_true", help="use only the rows up to each time")
    _outputs(parser, "the first few subjects")
    _model_and_data(parser)


def _decode(commands: Any) -> None:
    parser = _command(
        commands,
        "decode",
        "the best path of each subject, a row for each stay",
        "fit.json --out paths.csv --plot paths.png",
    )
    parser.add_argument("--jumps", metavar="N", type=int, help="the number of jumps in each path")
    parser.add_argument(
        "--rule",
        choices=("count", "paper", "density"),
        default="count",
        help="how the number of jumps is chosen otherwise (count: the likeliest)",
    )
    _outputs(parser, "the first subjects' paths")
    _model_and_data(parser)


def _predict(commands: Any) -> None:
    parser = _command(
        commands,
        "predict",
        "where a subject will be, some time after entering each state",
        "fit.json --at 1 5 10 --covariate age=50",
    )
    _model(parser)
    parser.add_argument(
        "--at", metavar="TIME", nargs="+", type=_finite, required=True, help="times since entry"
    )
    parser.add_argument(
        "--time-in-states",
        action="store_true",
        help="the expected time in each state up to then, in place of its probability",
    )
    _covariates(parser)
    _outputs(parser, "the curves up to the last time")


def _simulate(commands: Any) -> None:
    parser = _command(
        commands,
        "simulate",
        "draw a table of visits from a model",
        "fit.json --subjects 100 --at 0 1 2 3 --out drawn.csv",
    )
    _model(parser)
    parser.add_argument(
        "--at", metavar="TIME", nargs="+", type=_finite, required=True, help="the visits' times"
    )
    parser.add_argument("--subjects", metavar="N", type=int, default=1, help="how many (1)")
    parser.add_argument("--initial", metavar="STATE", help="the state in which everyone begins")
    parser.add_argument("--seed", metavar="N", type=int, default=0, help="the random seed (0)")
    parser.add_argument("--paths", metavar="FILE", help="write the true paths here as a table")
    _covariates(parser)
    _outputs(parser, "the first subjects' true paths")


def _demo(commands: Any) -> None:
    parser = _command(
        commands,
        "demo",
        "fit a Markov and a semi-Markov model to real liver biopsies",
        "--plot demo.png",
    )
    parser.add_argument("--plot", metavar="FILE", default="ctsmc-demo.png", help="(ctsmc-demo.png)")
