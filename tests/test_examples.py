"""The examples in the API reference run as written."""

import doctest

import pytest

import rotalign as ra

PUBLIC = {
    f"{module}.{name}": getattr(getattr(ra, module), name)
    for module in ra.__all__
    for name in getattr(ra, module).__all__
}


@pytest.mark.filterwarnings("ignore:.*(var_names|Variable names|Duplicated)")
@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_example(name):
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    )
    assert outcome.attempted
    assert not outcome.failed
