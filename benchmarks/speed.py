"""Time the library beside its peers, on whatever device JAX has, and print Markdown tables.

    python -m benchmarks.speed [SECTION ...]

A section whose peer is not installed says so and is left out. `largest` runs only when named.
"""

import argparse
import os
import platform

import jax

from .inside import inside
from .jax_peers import dynamax, jact
from .parts import profile
from .real_data import msm, weibull
from .scale import largest, scale
from .short import curve, short
from .whole import whole

SECTIONS = {
    f.__name__: f
    for f in (whole, short, curve, scale, msm, weibull, jact, dynamax, inside, profile, largest)
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--plot", default="docs/error-time.png", help="where `curve` is drawn")
    options = parser.parse_args()
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"there is no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    # The sections that start processes of their own must leave them room on a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    devices = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    print(f"{versions}, {devices}, {os.cpu_count()} cores")
    for name in options.sections or list(SECTIONS)[:-1]:
        try:
            SECTIONS[name](options)
        except (ImportError, FileNotFoundError) as missing:
            print(f"\nLeft out {name}: {missing}")


if __name__ == "__main__":
    main()
