import sys

import pytest
from support import python

# The thread stands for a compilation, for which Python would wait before it ends.
SCRIPT = """
import os, signal, threading
from eqsolve.models.cli.process import prompt_interrupt

signal.signal(signal.SIGINT, signal.default_int_handler)
busy = threading.Timer(20, print, ["waited"])
with prompt_interrupt():
    busy.start()
    try:
        os.kill(os.getpid(), signal.SIGINT)
        busy.join()
    finally:
        busy.join()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no such signal")
def test_ctrl_c_does_not_wait_for_busy_threads():
    done = python("-c", SCRIPT)
    assert (done.returncode, done.stdout) == (130, "")
