import os
import subprocess
import sys

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from nmefld_xr.core import single_threaded

def threads():
    return {pool["num_threads"] for pool in threadpool_info()}

def task(_):
    with single_threaded():
        import scipy.optimize
        return threads()

import numpy
before = threads()
assert task(0) == {1}
with ThreadPoolExecutor(3) as pool:
    assert all(found == {1} for found in pool.map(task, range(60)))
    assert threads() == before
"""


def test_every_task_sees_one_blas_thread_and_the_user_gets_the_others_back():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, env=environment)
