"""The walk-through of CONTRIBUTING.md, followed on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_steps_add_a_model(tmp_path):
    page = (ROOT / "CONTRIBUTING.md").read_text()
    model, branch, test = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    models = shutil.copytree(ROOT / "dask_evalue", tmp_path / "dask_evalue") / "models"
    (models / "log_cosh.py").write_text(model)
    families, count = re.subn(
        r"^def find_model.*\n",
        lambda line: line[0] + textwrap.indent(branch, "    "),
        (models / "families.py").read_text(),
        flags=re.MULTILINE,
    )
    assert count == 1 and "NAMES = " in families
    families += "from dask_evalue.models.log_cosh import LogCosh\n"
    (models / "families.py").write_text(families)

    name = re.findall(r"def (test_\w+)", test)[0]
    script = f"import numpy as np, dask_evalue as de\n{test}\n{name}()"
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
