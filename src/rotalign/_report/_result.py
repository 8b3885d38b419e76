"""The report on any result: the verdict first, then what its kind has to show, and the settings last."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .._results._result import Result
from .._utils._threads import with_serial_blas
from ._page import banner, page, section, settings, warning_notes
from ._pair import content_of_pair, content_of_query
from ._shared import Content
from ._spots import content_of_spots
from ._study import content_of_study

#: By the tool that wrote the result.
_CONTENTS: dict[str, Callable[[Any], Content]] = {
    "rot_align": content_of_pair,
    "annotate": content_of_query,
    "integrate": content_of_study,
    "deconvolve": content_of_spots,
}


@with_serial_blas
def page_on(result: Result, warnings: Sequence[str] = ()) -> str:
    """Return the page, with the warnings of its run."""
    content = _CONTENTS[result.TOOL](result)
    verdict = result.verdict
    opening = banner(verdict.word, verdict.reason, content.advice or verdict.advice)
    opening += warning_notes(warnings, [verdict.reason])
    sections = content.sections | {"Settings": partial(settings, result.params)}
    return page(content.heading, content.subtitle, [opening, *map(section, sections, sections.values())])
