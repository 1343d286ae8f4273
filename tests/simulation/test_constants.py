import pytest

from tests.helpers import python
from tests.simulation.constants import CASES

RUN = "import runpy; runpy.run_module('tests.simulation.constants', run_name='__main__')"
# A constant in a field. The rest put it in a closure or an inner jit, and vary the transform.
FIRST = ["held-under_jit-64-3"]
REST = [name for name in CASES if name not in FIRST]


@pytest.mark.parametrize("names", [FIRST, pytest.param(REST, marks=pytest.mark.slow)])
def test_no_constant_aborts_the_process(names):
    assert python(RUN, *names).split() == names
