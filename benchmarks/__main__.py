"""Run parts of the benchmark, and write their tables and figures for the manual."""

import argparse

from . import composition, downstream, geometry, priors, scale, sections, speed, structure, wide

PARTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (geometry, structure, priors, composition, downstream, speed, scale, wide, sections)
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART[.TABLE]", help=f"any of {', '.join(PARTS)}; by default all")
for request in parser.parse_args().parts or PARTS:
    part, _, table = request.partition(".")
    if part not in PARTS:
        parser.error(f"unknown part {part!r}")
    for function in PARTS[part].TABLES:
        if table in ("", function.__name__):
            function()
