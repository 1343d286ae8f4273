"""What a release saved opens, and answers as it did. Never rewrite these files."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxrom
from tests.helpers import further
from tests.io import kinds
from tests.io.released import SYSTEMS, Springs, answer

FOLDER = Path(__file__).parent / "format_1_fitted"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
KINDS_FOLDER = FOLDER.with_name("format_2_kinds")
KINDS = json.loads((KINDS_FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fitted_model_of_a_release_answers_as_it_did(name):
    found = answer(name, jaxrom.load(FOLDER / f"{name}.jaxrom", SYSTEMS.get(name)))
    expected = np.array(EXPECTED[name])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_a_condensed_model_of_format_2_answers_as_it_did_and_keeps_its_trust():
    folder = FOLDER.with_name("format_2")
    model = jaxrom.load(folder / "condensed.jaxrom", Springs)
    expected = np.array(json.loads((folder / "expected.json").read_text())["condensed"])
    found = answer("condensed", model)  # which would warn of a run that is not trusted
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
    report = jaxrom.load(folder / "report.jaxrom")
    assert report.met and report.estimated and report.dim == model.dim


# Each of these compiles a sweep, and is of a kind of model that a test above opens.
ALIKE = "plain", "validation", "refinement", "inferred", "statistical", "condensed_solid"


@pytest.mark.parametrize("name", [*(x for x in KINDS if x not in ALIKE), *further(*ALIKE)])
def test_each_kind_of_format_2_opens_whole(name):
    found = kinds.answers(
        name, jaxrom.load(KINDS_FOLDER / f"{name}.jaxrom", kinds.SYSTEMS.get(name))
    )
    for key, values in KINDS[name].items():
        expected = np.array(values)
        if expected.dtype.kind == "f":
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(found[key], expected, rtol=0, atol=1e-7 * size, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], expected, err_msg=key)
