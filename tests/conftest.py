import os

from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Idle BLAS threads would otherwise spin, on the core that the other test process needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
