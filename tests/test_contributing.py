"""The walk-through of CONTRIBUTING.md, followed on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_steps_add_a_model(tmp_path):
    page = (ROOT / "CONTRIBUTING.md").read_text()
    model, entry, test = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    models = shutil.copytree(ROOT / "dask_evalue", tmp_path / "dask_evalue") / "models"
    (models / "log_cosh.py").write_text(model)
    families, count = re.subn(
        r"^_OWN.*= {\n",
        lambda line: f"from dask_evalue.models.log_cosh import LogCosh\n{line[0]}**{entry},",
        (models / "families.py").read_text(),
        flags=re.MULTILINE,
    )
    assert count == 1
    (models / "families.py").write_text(families)

    name = re.findall(r"def (test_\w+)", test)[0]
    script = f"import numpy as np, dask_evalue as de\n{test}\n{name}()"
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
