"""Everything that a newcomer is told to run."""

import inspect
import json
import re
import shlex
import subprocess
import sys
import textwrap
import venv

import pytest

from tests.helpers import ROOT, public_callables, python, users_environment

pytestmark = pytest.mark.examples
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_of_a_page_runs(page, tmp_path):
    opening = f"import os; os.chdir({str(tmp_path)!r}); os.environ['MPLBACKEND'] = 'Agg'\n"
    opening += "import warnings, jaxrom; warnings.simplefilter('error', UserWarning)\n"
    python(opening + "\n".join(blocks(page, "python")))
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ jaxrom"):
            subprocess.run([sys.executable, "-m", *shlex.split(line[2:])], check=True, cwd=tmp_path)


# Each example starts as a user's session does: with no names, and in float32. They are all
# compilation, so unlike the pages they run without XLA's optimiser.
_RUN_EXAMPLES = """
import json, os, sys, types, warnings
os.chdir(sys.argv[1])
os.environ["MPLBACKEND"] = "Agg"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
import jax
warnings.simplefilter("error", UserWarning)
for name, code in json.load(sys.stdin):
    jax.config.update("jax_enable_x64", False)
    module = sys.modules["example"] = types.ModuleType("example")
    exec(compile(code, name, "exec"), vars(module))
"""


def test_every_example_in_a_docstring_runs_by_itself(tmp_path):
    examples = [
        (name, textwrap.dedent(code))
        for name, thing, _ in public_callables()
        for code in re.findall(
            r"```python\n(.*?) *```", inspect.cleandoc(thing.__doc__ or ""), re.DOTALL
        )
    ]
    main_ones = "HamiltonianSystem Wiener solve sweep moments pod reduce fit refine infer save"
    assert {name for name, _ in examples} >= {f"jaxrom.{name}" for name in main_ones.split()}
    python(_RUN_EXAMPLES, tmp_path, input=json.dumps(examples))


def test_the_shell_blocks_parse_and_ci_runs_the_readmes_test_command():
    for page in PAGES:
        for block in blocks(page, "bash"):
            subprocess.run(["bash", "-n"], input=block, text=True, check=True)
    [command] = [
        line
        for block in blocks(PAGES[0], "bash")
        for line in block.splitlines()
        if "pytest" in line
    ]
    assert command.split("#")[0].strip() in (ROOT / ".ci" / "run").read_text().splitlines()


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.filterwarnings("ignore")
def test_a_notebook_runs(path, tmp_path):
    # The other tests must be collected on a machine that has no Jupyter.
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in out.get("data", {})
        for cell in notebook.cells
        for out in cell.get("outputs", [])
    )


def test_the_manual_builds_without_a_warning(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], check=True, cwd=ROOT
    )
    assert "reduce_ensemble" in (tmp_path / "api" / "index.html").read_text(encoding="utf-8")


def test_a_plain_install_outside_the_checkout_runs_the_demo(tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    subprocess.run([tmp_path / "env/bin/pip", "install", "-q", ROOT], check=True)
    command = [tmp_path / "env/bin/jaxrom", "demo"]
    shown = subprocess.check_output(command, cwd=tmp_path, text=True, env=users_environment())
    assert "Tolerance 2.0e-02 met" in shown and "The clock for all 10,000 cases" in shown
    assert (tmp_path / "jaxrom-demo.png").exists()
