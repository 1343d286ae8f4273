from tests.helpers import python
from tests.simulation.constants import CASES


def test_no_constant_aborts_the_process():
    code = "import runpy; runpy.run_module('tests.simulation.constants', run_name='__main__')"
    assert python(code).split() == list(CASES)
