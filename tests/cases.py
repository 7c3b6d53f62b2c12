"""Models and data for the reference cases on real data: msm's Markov fits, and Weibull fits of cav.

`folder` holds cases/ and data/. States keep the cases' own labels, which count from 1.
"""

import json

import numpy as np
import pandas as pd

import ctsmc_jax as ct

MSM_IDS = (
    "a_cav_panel",
    "b_cav_death",
    "c2_cav_sex_12_14",
    "c3_cav_cumrej",
    "d_cav_misc",
    "e_cav_censor",
    "f1_psor",
    "f3_psor_cov_constr",
    "g_fev_hmm",
    "h_bos_exact",
    "i_cav_phase",
    "i4_psor_phase1",
)
CAV_WEIBULL_NAMES = ("exponential", "recorded", "better", "covariates")


def msm_case(folder, name):
    cases = json.loads((folder / "cases" / "msm.json").read_text())
    return next(case for case in cases if case["id"] == name)


def msm_model(case, point="fixed"):
    """The case's model at its "fixed" parameters or at its "optimum"."""
    parameters = case[point]
    states = [int(label) if label.isdigit() else label for label in case["state_labels"]]
    if not all(isinstance(state, int) for state in states):
        states = case["state_labels"]
    return ct.Model(
        ct.Chain.from_generator(parameters["Q"], states=states),
        _emission(parameters["emission"]),
        initial=case["first_observation"].get("initial_distribution"),
        effects=parameters.get("covariate_effects"),
    )


def _emission(description):
    if description["type"] == "categorical":
        return ct.Categorical(probs=description["matrix"])
    if description["type"] == "per_state":
        # Death is a missing reading with `allowed`, so the dead state's mean and sd are idle.
        states = description["states"]
        return ct.Normal(
            mean=[state.get("mean", 0.0) for state in states],
            sd=[state.get("sd", 1.0) for state in states],
        )
    emits = description["state_emits"]
    levels = sorted(set(emits))
    if len(levels) == len(emits):
        return ct.Observed()
    return ct.Categorical(probs=np.equal.outer(emits, levels).astype(float), levels=levels)


def msm_table(folder, case):
    """The rows that the case uses, as a frame with the columns subject, time and value."""
    description = case["data"]
    names = {description[key]: key for key in ("subject", "time")}
    table = pd.read_csv(folder / description["file"])
    table = table.rename(columns={**names, description["observation"]: "value"})
    if recode := description.get("recode"):
        chosen = (np.arange(len(table)) + 1) % recode["row_number_multiple_of"] == 0
        chosen &= table["value"].isin(recode["if_observation_in"]) & table["subject"].duplicated()
        table.loc[chosen, "value"] = recode["new_value"]
    if keep := description.get("row_filter"):
        complete = table[keep["drop_if_missing"]].notna().all(axis=1)
        table = table[complete | ~table["subject"].duplicated(keep="last")]
        table = table[table["subject"].duplicated(keep=False)]
    assert len(table) == description["rows_used"]
    return table.reset_index(drop=True)


def msm_data(folder, case):
    table = msm_table(folder, case)
    shown = table["value"].to_numpy(float)
    first = ~table["subject"].duplicated().to_numpy()
    values, allowed = _readings(case, table, shown, first)
    rule, exact, watched = case["exact_rows"], None, None
    if rule["rule"] == "death":
        exact = shown == rule["observation_value"]
    elif rule["rule"] == "all_transitions":
        exact, watched = ~first & (shown != np.roll(shown, 1)), ~first
    columns = case.get("covariates", {}).get("columns", [])
    return ct.Data(
        table["time"].to_numpy(float),
        values,
        subjects=table["subject"].to_numpy(),
        allowed=None if allowed.all() else allowed,
        exact=exact,
        watched=watched,
        covariates={name: table[name].to_numpy(float) for name in columns} or None,
    )


def _readings(case, table, shown, first):
    labels, emission = case["state_labels"], case["fixed"]["emission"]
    states = np.arange(1, len(labels) + 1)
    values, allowed = shown.copy(), np.ones((len(table), len(labels)), bool)
    for code, possible in emission.get("censor_codes", {}).items():
        rows = shown == int(code)
        values[rows], allowed[rows] = np.nan, np.isin(states, possible)
    if "true_state_rows" in case:
        rows = table[case["true_state_rows"]["column"]].to_numpy() == 1
        values[rows], allowed[rows] = np.nan, shown[rows, None] == states
    if emission["type"] == "per_state":
        dead = shown == case["exact_rows"]["observation_value"]
        values[dead], allowed = np.nan, dead[:, None] == (states == case["exact_rows"]["state"])
    if case["first_observation"]["rule"] == "first_phase_of_observed_state":
        allowed[first] = [not label.endswith("P2") for label in labels]
    return values, allowed


def cav_weibull_case(folder, name):
    cases = json.loads((folder / "cases" / "cav_weibull.json").read_text())
    return next(case for case in cases if case["name"] == name)


def cav_weibull_model(case):
    laws = {}
    for edge in case["competing"]:
        parameters = {key: edge[key] for key in edge.keys() - {"from", "to", "law"}}
        laws[edge["from"], edge["to"]] = getattr(ct, edge["law"])(**parameters)
    chain = ct.CompetingRisks(laws, states=[1, 2, 3, 4])
    return ct.Model(chain, initial=[1, 0, 0, 0], effects=case.get("effects"))


def cav_progressive_data(folder, covariates=False):
    table = pd.read_csv(folder / "data" / "cav_progressive.csv")
    return ct.Data(
        table["time"].to_numpy(),
        table["state"].to_numpy(),
        subjects=table["patient"].to_numpy(),
        exact=table["state"].to_numpy() == 4,
        covariates={name: table[name].to_numpy(float) for name in ("z", "ihd")}
        if covariates
        else None,
    )
