import re
import subprocess
import sys


def test_no_damaged_file_makes_a_kernel_leave_its_arrays(pytestconfig):
    command = [sys.executable, "-m", "experiments.fuzz", "--count", "6000", "--trees", "60"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refused, pictures = map(int, re.match(r"(\d+) refused, (\d+) pictures", done.stdout).groups())
    assert refused > 3000 and pictures > 100
