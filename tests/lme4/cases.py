"""Simulated mixed models. Run this file, with R and lme4 installed, to freeze lme4's answers."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("answers.json")
FIXED = "y ~ x0 + x1 + x2"
CASES = {
    "intercept": "(1 | a)",
    "slope": "(1 + x0 | a)",
    "two slopes": "(1 + x0 + x1 | a)",
    "independent slope": "(x0 || a)",
    "slope alone": "(0 + x0 | a)",
    "combination": "(1 | a:b)",
    "nested": "(1 | a/b)",
    "crossed": "(1 | a) + (1 | c)",
    "crossed slope": "(1 + x0 | a) + (1 | c) + (1 | b)",
    "unbalanced": "(1 | lopsided)",
    "weighted": "(1 + x0 | a) + offset(base)",
    "zero variance": "(1 | idle)",
}


def simulate(n=900):
    random = np.random.RandomState(0)  # its stream is frozen, as the answers are
    data = pd.DataFrame(random.normal(size=(n, 4)), columns=["x0", "x1", "x2", "base"])
    a, b, c = (random.randint(size, size=n) for size in (40, 4, 15))
    lopsided = np.minimum(random.zipf(1.3, n), 400)  # one huge group, and many of one row

    def effect(levels, spread):
        return spread * random.normal(size=levels.max() + 1)[levels]

    y = effect(a, 1) + effect(4 * a + b, 0.6) + effect(c, 0.5) + effect(lopsided, 0.7)
    y += effect(b, 0.5) + (1 + effect(a, 0.5)) * data["x0"] + (1 + effect(a, 0.4)) * data["x1"]
    y += random.normal(size=n)
    idle = np.argsort(np.argsort(y - data["x0"] - data["x1"])) % 10  # too even to be chance
    return data.assign(
        y=y, a=a, b=b, c=c, lopsided=lopsided, idle=idle, w=random.uniform(0.5, 2, n)
    )


def freeze():
    with tempfile.TemporaryDirectory() as folder:
        simulate().to_csv(rows := Path(folder, "rows.csv"), index=False)
        answers = {}
        for name, random in CASES.items():
            arguments = [rows, f"{FIXED} + {random}", str(name == "weighted")]
            script = Path(__file__).with_name("fit.R")
            answers[name] = json.loads(subprocess.check_output(["Rscript", script, *arguments]))
    lines = [f" {json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items()]
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    freeze()
