"""The two climate notebooks, run in the folder of the public files."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
CHECKS = {
    "winter_rain": """
assert (maps["n_rows"] == 207).all()
found = maps["set_selected"].sel(set="lags(anomaly(nino34), 0, 6)")
assert found.sum() >= 50 and found[maps["instance_name"].str.startswith("08")].sum() >= 5
division = january["instance_name"] == "0803"
warmth = nino34.sel(time="1997-12").item() - nino34[nino34.time.dt.month == 12].mean().item()
assert abs(january.values[division.values][0] - (0.08761323 + 0.57964972 * warmth)) < 1e-5
""",
    "downscaling": """
assert tas.scores.index.tolist() == [1998, 1999, 2000, 2001, 2002] and len(wet.group_scores) == 11
assert abs(tas.scores["skill_selected"].mean() - 0.52) < 0.02
assert abs(wet.scores["skill_selected"].mean() - 0.34) < 0.02
assert abs(wet.scores["auc_selected"].mean() - 0.86) < 0.02
""",
}


@pytest.mark.parametrize(("name", "n_pictures"), [("winter_rain", 2), ("downscaling", 3)])
def test_a_notebook_runs(name, n_pictures, real_data, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[name]))
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": real_data}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == n_pictures
    assert "Warning" not in str(outputs)
