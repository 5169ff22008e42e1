"""A job's process, and whether its later work shows what it once held."""

import platform
import subprocess
import sys

import pytest

# The child's `serve` has set up its allocator by the time that it waits for its first message.
FAULTS_AFTER_HOLDING = """
import resource, sys
import numpy as np
from app.system import memory
from app.worker import child

class Parent:
    def receive(self):
        for size in 1, int(sys.argv[1]):
            rows = [np.ones(size), *(np.ones(size // 8) for _ in range(8))]
            del rows
            memory.trim()
            before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
            for _ in range(5):
                work = [np.ones(2**16) for _ in range(8)]
                del work
            print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
        sys.exit()

child.serve(Parent())
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
def test_later_work_meets_as_many_page_faults_after_a_large_table():
    command = [sys.executable, "-c", FAULTS_AFTER_HOLDING, str(2**20)]
    small, large = map(int, subprocess.check_output(command).split())
    assert large == pytest.approx(small, rel=0.1, abs=64)
