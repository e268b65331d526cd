import subprocess
import sys

import pytest
from helpers import ROOT, command


@pytest.mark.parametrize("which", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_off_the_cpu(which):
    """Registering a device changes torch for good, so it happens in another process."""
    arguments = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        "-m",
        which,
        "tests/devices/cases.py",
    ]
    done = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:]


def test_the_cluster_presets_ask_for_a_gpu():
    for device, count in ("cuda", 1), ("cpu", "null"):
        shown = command("launcher=slurm", f"device={device}", "--cfg", "hydra", "-p", "hydra.launcher", "--resolve")
        assert f"gpus_per_node: {count}" in shown.stdout, shown.stderr
