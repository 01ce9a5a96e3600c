"""Scripts in a process of their own, for faults that would hang or crash the tests."""

import os
import subprocess
import sys
from pathlib import Path


def run_python(script, **environment):
    """What a script prints."""
    tests = Path(__file__).parent
    path = [environment.pop("PYTHONPATH", ""), tests, tests.parent, os.environ.get("PYTHONPATH", "")]
    environment = os.environ | environment | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, path)))}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout
