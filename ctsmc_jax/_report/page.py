"""The whole page: its warnings first, and then its sections. It has no script and loads nothing."""

import re
import warnings
from collections.abc import Iterable
from importlib import metadata, resources

from .._errors import AccuracyError, DataError, ModelError
from .._fit.summary import counted
from .markup import Html, fixed, joined, tag
from .sections import SECTIONS, Findings, concerns

_HEAD = """\
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; \
img-src data:">
<link rel="icon" href="data:,">
"""


def page(found: Findings, title: str, earlier: Iterable[str]) -> tuple[str, list[str]]:
    """The HTML, and its warnings: the `earlier` ones, and those that arise here."""
    fit, sections, said = found.fit, {}, [*concerns(found), *earlier]
    for heading, parts in SECTIONS.items():
        blocks = []
        for name, part in parts.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                try:
                    blocks += part(found)
                except (AccuracyError, DataError, ModelError) as error:
                    said.append(f"The report leaves out {name}: {error}")
            said += [str(each.message) for each in caught if each.category is UserWarning]
        if blocks:
            sections[heading] = tag("section", tag("h2", heading), *blocks, id=heading.lower())
    said = list(dict.fromkeys(said))
    sizes = f"{counted(fit._n_rows, 'row')} of {counted(fit._n_subjects, 'subject')}"
    facts = (
        f"{counted(fit.n_parameters, 'parameter')} fitted to {sizes}. Log-likelihood "
        f"{fixed(fit.log_likelihood, 2)}, AIC {fixed(fit.aic, 2)}, BIC {fixed(fit.bic, 2)}."
    )
    items = (
        tag("li", re.sub("^(the|an?) ", lambda x: x[0].title(), text).rstrip(".") + ".")
        for text in said
    )
    alert = tag("section", tag("h2", "Warnings"), tag("ul", *items), id="warnings", role="alert")
    body = [
        tag("header", tag("h1", title), tag("p", facts)),
        *[alert] * bool(said),
        tag("nav", *(tag("a", heading, href=f"#{heading.lower()}") for heading in sections)),
        tag("main", *sections.values()),
        tag("footer", f"Written by ctsmc-jax {metadata.version('ctsmc-jax')}."),
    ]
    style = Html(resources.files(str(__package__)).joinpath("style.css").read_text("utf-8"))
    head = tag("head", Html(_HEAD), tag("title", title), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, tag('body', joined(body)), lang='en')}\n", said
