"""Models and data for the small reference cases with exact answers."""

import json
from pathlib import Path

import ctsmc_jax as ct


def load():
    cases = json.loads((Path(__file__).parent / "fixtures" / "exact.json").read_text())
    return {case["name"]: case for case in cases}


def _law(description):
    parameters = {key: description[key] for key in description.keys() - {"law", "from", "to"}}
    return getattr(ct, description["law"])(**parameters)


def chain(case):
    if "competing" in case:
        return ct.CompetingRisks({(e["from"], e["to"]): _law(e) for e in case["competing"]})
    return ct.Chain(case["jump"], [_law(law) for law in case["waiting"]])


def model_and_data(case):
    emission = ct.Observed() if case["emission"] == "observed" else ct.Normal(**case["emission"])
    boundaries = {key: case[key] for key in ("initial", "start", "end")}
    columns = {key: case.get(key) for key in ("subjects", "exact")}
    model = ct.Model(chain(case), emission, **boundaries)
    return model, ct.Data(case["times"], case["values"], **columns)
