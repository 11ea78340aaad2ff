"""Statistics of ensembles.

`reduce` streams the samples, and each other folder holds one family of results.
"""

__all__: list[str] = []
