import pytest

from tests.helpers import python
from tests.simulation.constants import CASES

RUN = "import runpy; runpy.run_module('tests.simulation.constants', run_name='__main__')"
# A constant in a closure, in a field and in an inner jit. The rest vary the size and the transform.
FIRST = ["closed_over-under_grad-36-2", "held-under_jit-64-3", "inside_jit-plainly-50-7"]
REST = [name for name in CASES if name not in FIRST]


@pytest.mark.parametrize("names", [FIRST, pytest.param(REST, marks=pytest.mark.examples)])
@pytest.mark.slow
def test_no_constant_aborts_the_process(names):
    assert python(RUN, *names).split() == names
