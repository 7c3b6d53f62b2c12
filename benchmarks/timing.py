"""Clocks, fresh processes and table rows."""

import json
import os
import subprocess
import sys
import time

import jax


def once(function, *arguments):
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, result


def warm(function, *arguments, budget=1.5):
    """The least time of the calls that fit the budget, after one that compiles; and the result."""
    result, times = once(function, *arguments)[1], []
    while sum(times) < budget and len(times) < 1000:
        times.append(once(function, *arguments)[0])
    return min(times), result


def in_new_process(function, *arguments):
    """Call a function of JSON values where nothing has been compiled, cached or allocated."""
    program = (
        "import json, sys, jax; jax.config.update('jax_enable_x64', True);"
        f"from {function.__module__} import {function.__name__} as f;"
        "print(json.dumps(f(*json.loads(sys.argv[1]))))"
    )
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", program, json.dumps(arguments)]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def table(*headings):
    print(flush=True)
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
