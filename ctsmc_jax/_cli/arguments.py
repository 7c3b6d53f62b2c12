"""The commands and their arguments. Nothing heavy is imported, so that `--help` is instant."""

import argparse
import difflib
import re
from typing import Any, NoReturn

from .flags import (
    add_confidence,
    add_covariates,
    add_model,
    add_model_and_data,
    add_outputs,
    add_person,
    add_reading,
    add_seed,
    finite,
    horizon,
)

_EXAMPLE = """\
example:
  ctsmc init visits.csv --subject id --time years --value stage --out model.toml
  ctsmc fit model.toml --out fit.json
  ctsmc predict fit.json --at 1 5 --intervals
  ctsmc report fit.json --out report.html"""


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
    fitting = _init, _fit, _compare, _check, _report
    for add in (*fitting, _predict, _score, _smooth, _decode, _simulate, _demo):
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
    add_reading(parser)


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
    add_model_and_data(parser)


def _score(commands: Any) -> None:
    parser = _command(commands, "score", "the log-likelihood of a table", "fit.json others.csv")
    parser.add_argument("--per-subject", action="store_true", help="a row for each subject")
    add_outputs(parser, None)
    add_model_and_data(parser)


def _smooth(commands: Any) -> None:
    parser = _command(
        commands,
        "smooth",
        "the probability of each state at each row",
        "fit.json --only 17 --out stages.csv --plot stages.png",
    )
    parser.add_argument("--at", metavar="TIME", nargs="+", help="these times, in place of the rows")
    parser.add_argument("--filter", action="store_true", help="use only the rows up to each time")
    add_outputs(parser, "the first few subjects")
    add_model_and_data(parser)


def _decode(commands: Any) -> None:
    parser = _command(
        commands,
        "decode",
        "the best path of each subject, or drawn paths, a row for each stay",
        "fit.json --out paths.csv --plot paths.png",
    )
    parser.add_argument("--jumps", metavar="N", type=int, help="the number of jumps in each path")
    parser.add_argument(
        "--rule",
        choices=("count", "paper", "density"),
        help="how the number of jumps is chosen otherwise (count: the likeliest)",
    )
    parser.add_argument(
        "--draws", metavar="N", type=int, help="draw N paths for each subject instead"
    )
    add_seed(parser)
    add_outputs(parser, "the first subjects' paths")
    add_model_and_data(parser)


def _predict(commands: Any) -> None:
    parser = _command(
        commands,
        "predict",
        "state probabilities, life expectancies and passage times, with intervals",
        "fit.json --at 1 5 10 --covariate age=50 --covariate sex=F --intervals",
    )
    add_model(parser)
    parser.add_argument(
        "--at", metavar="TIME", nargs="+", type=horizon, help="times from now, or inf"
    )
    kinds = parser.add_argument_group("in place of each state's probability")
    kinds = kinds.add_mutually_exclusive_group()
    for kind, meaning in {
        "time-in-states": "the expected time in each state up to then",
        "entries": "the expected number of entries into each state",
        "life-expectancy": "the time in each state that can be left, and in all; --at restricts it",
        "mean-stays": "the mean length of a stay, or of what is left of it",
        "next-state": "the probability of each next state",
    }.items():
        kinds.add_argument(f"--{kind}", dest="kind", action="store_const", const=kind, help=meaning)
    for kind, meaning in (
        ("first", "the probability of having reached"),
        ("mean", "the mean time to"),
    ):
        kinds.add_argument(
            f"--{kind}-passage", metavar="STATE", action="append", help=f"{meaning} this state"
        )
    parser.add_argument("--discount", metavar="RATE", type=finite, help="a continuous rate (0)")
    whom = parser.add_argument_group("for whom")
    add_person(whom)
    whom.add_argument("--elapsed", metavar="TIME", type=finite, help="the present stay's age (0)")
    doubt = parser.add_argument_group("intervals, from a saved fit; any of these asks for them")
    doubt.add_argument("--intervals", "--interval", action="store_true", help="by the delta method")
    doubt.add_argument("--draws", metavar="N", type=int, help="from N draws of the parameters")
    add_confidence(doubt)
    add_seed(parser)
    add_outputs(parser, "the curves up to the last time")


def _compare(commands: Any) -> None:
    parser = _command(
        commands,
        "compare",
        "the AIC, BIC and likelihood-ratio tests of several fits to one table",
        "markov.json weibull.json",
    )
    parser.add_argument("fits", metavar="FIT", nargs="+", help="saved fits (JSON)")
    add_outputs(parser, None)


def _check(commands: Any) -> None:
    parser = _command(
        commands,
        "check",
        "the transitions that were seen, against those that the model expects",
        "fit.json --plot check.png",
    )
    kinds = parser.add_argument_group("other checks").add_mutually_exclusive_group()
    for kind, meaning in {
        "residuals": "each reading's residual, or Cox-Snell residuals where jumps are seen",
        "prevalence": "the share of subjects in each state over time",
    }.items():
        kinds.add_argument(f"--{kind}", dest="kind", action="store_const", const=kind, help=meaning)
    add_outputs(parser, "the check")
    add_model_and_data(parser)
    parser.set_defaults(kind="transition_check")


def _report(commands: Any) -> None:
    parser = _command(
        commands,
        "report",
        "one web page with the data's transitions, the estimates, predictions and checks",
        "fit.json --compare markov.json --out report.html",
    )
    parser.add_argument("model", metavar="FIT", help="a saved fit (JSON)")
    parser.add_argument("data", metavar="DATA", nargs="?", help="the table, if it has moved")
    parser.add_argument("--out", metavar="FILE", default="report.html", help="(report.html)")
    parser.add_argument("--title", metavar="TEXT", help="the page's heading")
    parser.add_argument(
        "--compare", metavar="FIT", action="append", default=[], help="another fit to the table"
    )
    parser.add_argument("--at", metavar="TIME", nargs="+", type=finite, help="times to predict for")
    add_person(parser.add_argument_group("for whom, in place of a typical subject"))
    add_confidence(parser)
    add_reading(parser)


def _simulate(commands: Any) -> None:
    parser = _command(
        commands,
        "simulate",
        "draw a table of visits from a model",
        "fit.json --subjects 100 --at 0 1 2 3 --out drawn.csv",
    )
    add_model(parser)
    parser.add_argument(
        "--at", metavar="TIME", nargs="+", type=finite, required=True, help="the visits' times"
    )
    parser.add_argument("--subjects", metavar="N", type=int, default=1, help="how many (1)")
    parser.add_argument("--initial", metavar="STATE", help="the state in which everyone begins")
    parser.add_argument("--elapsed", metavar="TIME", type=finite, help="the first stay's age")
    add_seed(parser)
    parser.add_argument("--paths", metavar="FILE", help="write the true paths here as a table")
    add_covariates(parser)
    add_outputs(parser, "the first subjects' true paths")


def _demo(commands: Any) -> None:
    parser = _command(
        commands,
        "demo",
        "fit a Markov and a semi-Markov model to real liver biopsies",
        "--plot demo.png",
    )
    parser.add_argument("--plot", metavar="FILE", default="ctsmc-demo.png", help="(ctsmc-demo.png)")
