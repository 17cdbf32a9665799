"""Agreement with direct solves over CVXPY's own test suite."""

import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from .harness import publish

OUTCOMES = ("agrees", "no verdict", "differs", "raises")


def run(arguments):
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.jsonl")
        root = str(Path(__file__).resolve().parents[1])
        command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-p", "no:cacheprovider"]
        command += ["-p", "benchmarks.cvxpy_plugin", "-n", "2", "--pyargs", "cvxpy.tests"]
        settings = {"BUNDLE_REPORT": str(report), "PYTHONPATH": root, "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, cwd=folder, env=os.environ | settings, check=False)
        rows = [json.loads(line) for line in report.read_text(encoding="utf-8").splitlines()]
    for row in rows:
        if row["outcome"] != "agrees":
            print(row["outcome"], row["test"], row["detail"])
    counts = Counter(row["outcome"] for row in rows)
    publish(
        "benchmarks.md",
        "cvxpy",
        ["solves", *OUTCOMES],
        [[len(rows), *(counts[name] for name in OUTCOMES)]],
    )
