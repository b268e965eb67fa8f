"""In a real Jupyter kernel."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient
from waiting import until

EXAMPLES = Path(__file__).parents[1] / "examples"

SET_UP = """
import pathlib, time, numpy as np, dask.array as da, dask_evalue as de
from distributed import Client, LocalCluster
cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
client = Client(cluster)
X = np.random.default_rng(0).normal(size=(4000, 3))
y = X[:, 0] + np.random.default_rng(1).normal(size=4000)

def slow(block):
    started.touch()
    time.sleep(0.5)
    return block
"""
AFTERWARDS = """
for _ in range(100):
    if not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        break
    time.sleep(0.1)
else:
    raise AssertionError("tasks are left")
assert de.select_arrays(X, y).selected == ["x0"]
client.close(), cluster.close()
"""


@pytest.mark.slow
def test_the_notebook_goes_from_a_cluster_to_a_map(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(EXAMPLES / "cluster_to_map.ipynb", as_version=4)
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": EXAMPLES}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert any("✓ sunshine" in data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) == 2
    assert "select-each" in str(outputs) and "Warning" not in str(outputs)


@pytest.mark.slow
def test_interrupting_a_cell_cancels_its_tasks_and_spares_the_client(tmp_path):
    manager, kernel = start_new_kernel(cwd=tmp_path)
    started = tmp_path / "started"
    try:
        reply = kernel.execute_interactive(f"{SET_UP}\nstarted = pathlib.Path({str(started)!r})")
        assert reply["content"]["status"] == "ok"
        slow = "de.select_arrays(da.from_array(X, (10, 3)).map_blocks(slow, meta=X[:0]), y)"
        kernel.execute(slow, stop_on_error=False)
        until(started.exists)
        manager.interrupt_kernel()
        assert kernel.get_shell_msg(timeout=60)["content"]["ename"] == "KeyboardInterrupt"
        assert kernel.execute_interactive(AFTERWARDS, timeout=60)["content"]["status"] == "ok"
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel()
