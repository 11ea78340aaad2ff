"""A full or damaged cache of compiled code gives a warning, and the same results."""

import errno
import os
import warnings

import numba
import pytest

from nmefld_xr.core import compiled


def square(x):
    return x * x


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("harm", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[::-1]])
def test_a_damaged_cache_is_mended(tmp_path, pattern, harm):
    compiled(square)(2.0)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(harm(file.read_bytes()))
    with pytest.warns(UserWarning, match="is damaged"):
        assert compiled(square)(3.0) == 9
    with warnings.catch_warnings(action="error"):
        assert (again := compiled(square))(3.0) == 9
    assert again.stats.cache_hits


def test_a_full_cache(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "replace", full)
    with pytest.warns(UserWarning, match="cannot be written"):
        assert compiled(square)(3.0) == 9
