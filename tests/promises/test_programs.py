"""Every function, argument and flag of a release still works."""

import ast
import inspect
from operator import attrgetter
from pathlib import Path

import pytest

import rotalign as ra
from rotalign.cli._parser import build_parser

RELEASES = sorted(Path(__file__).parent.glob("release_*/signatures.txt"))
SIGNATURES = list(dict.fromkeys(line for path in RELEASES for line in path.read_text().splitlines()))
#: The changelog announces these.
NEW_DEFAULTS = {
    ("tl.rot_align", "balance"),
    ("tl.rot_align_spatial", "balance"),
    ("tl.rot_align_spatial", "mapping"),
    ("tl.align_sections", "mapping"),
}
FLAGS = {
    "source": "a",
    "target": "b",
    "use-rep": "a=X",
    "layer": "counts",
    "penalty": "l12",
    "strength": "0.1",
    "sparsity": "0.5",
    "rank": "3",
    "epsilon": "0.1",
    "guide": "0",
    "init": "random",
    "candidate": "1",
    "links": "none",
    "shared-rep": "X_shared",
    "pairs": "obs_names",
    "label-key": "type",
    "prior-weight": "2",
    "weights-key": "weight",
    "balance": "0.9",
    "solver": "stochastic",
    "max-iter": "9",
    "tol": "0.1",
    "rng": "1",
    "key-added": "mine",
}


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_released_call_still_binds_with_the_same_defaults(line):
    name, bracket, rest = line.partition("(")
    now = inspect.signature(attrgetter(name)(ra)).parameters
    if not bracket:
        return
    then = ast.parse(f"def released({rest}: ...").body[0].args
    positional = [argument.arg for argument in then.args]
    assert list(now)[: len(positional)] == positional
    defaults = dict(zip(positional[::-1], then.defaults[::-1], strict=False))
    defaults |= {argument.arg: default for argument, default in zip(then.kwonlyargs, then.kw_defaults, strict=True)}
    for argument, parameter in now.items():
        is_new = argument not in positional and argument not in defaults
        if is_new:
            assert parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
    for argument, default in defaults.items():
        if default is not None and (name, argument) not in NEW_DEFAULTS:
            assert repr(now[argument].default) == ast.unparse(default)
        assert argument in now


def test_every_released_flag_reaches_its_option():
    flags = [word for flag, value in FLAGS.items() for word in (f"--{flag}", value)]
    switches = ["--force", "--json", "--quiet", "--report", "page.html"]
    parsed = vars(build_parser().parse_args(["align", "in.h5mu", "-o", "out.h5mu", *switches, *flags]))
    options = inspect.signature(ra.tl.rot_align).parameters
    for flag, value in FLAGS.items():
        option = flag.replace("-", "_")
        assert option in options
        assert value in str(parsed[option])
    assert build_parser().parse_args(["demo", "--output", "folder"]).output == Path("folder")
