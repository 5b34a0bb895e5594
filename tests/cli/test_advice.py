"""What the command line says about data that it cannot fit well, or at all."""

import json
import os
import resource
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from tests.commands import ENVIRONMENT, decsp

pytestmark = pytest.mark.launches


def test_a_poor_fit_ends_with_a_command_that_does_better(tmp_path):
    rng = np.random.default_rng(0)
    effect = rng.normal(size=300)
    table = pd.DataFrame(
        {"y": effect > 0.7, "year": 2000 + effect, "town": rng.choice([*"abcdefghijk"], 300)}
    )
    table.to_csv(tmp_path / "my rows.csv", index=False)
    options = ["--data", "my rows.csv", "--label-column", "y", "--out", "first.h5", "--json", "--quiet"]
    poor = decsp("run", "cdpsvrg", *options, cwd=tmp_path)
    words = shlex.split(poor.stderr.splitlines()[-1])
    assert words[1:3] == ["-m", "decsp_mpi"] and "--intercept" in words

    better = decsp(*words[3:], cwd=tmp_path)
    reached = LogisticRegression(C=1 / 3).fit(effect[:, None], table.y).score(effect[:, None], table.y)
    assert json.loads(better.stdout)["accuracy"] > reached - 0.03 > json.loads(poor.stdout)["accuracy"]
    assert "do better" not in better.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_data_too_wide_for_the_memory_is_refused_first(tmp_path):
    (tmp_path / "wide.svm").write_text("1 1:1 4000000:1\n-1 2:1\n")
    job = subprocess.run(
        [sys.executable, "-m", "decsp_mpi.cdpsvrg", "--data", "wide.svm"],
        cwd=tmp_path,
        env=os.environ | ENVIRONMENT,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30)),
    )
    assert job.returncode == 2 and "4,000,000 features, for which a rank needs at least" in job.stderr
