import errno
import tempfile
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os import MicoError, UsageError
from mico_os.running import limits, spill


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sampled_from([1, 50, 10_000, 1 << 63]), st.sampled_from([64, 2000, 1 << 20]), st.integers(0, 999))
def test_rows_come_back_by_key_and_in_the_order_of_adding_under_any_budget(span, share, seed):
    rng = np.random.default_rng(seed)
    pieces = [rng.choice(rng.integers(span, size=40), rng.integers(90)) for _ in range(rng.integers(1, 5))]
    with mock.patch.object(spill, "share_of_budget", lambda: share):
        rows, added = spill.KeyedRows(span), 0
        for keys in pieces:
            rows.add(rows.piece(keys, np.arange(added, added := added + len(keys), dtype=np.int32)))
        parts = [rows.read(part) for part in rows.parts()]
        keys, numbers = spill.joined([each[np.argsort(own[0], kind="stable")] for each in own] for own in parts)
        assert spill.starts_of(numbers).tolist() == [0, *np.cumsum(numbers)]
    assert numbers.tolist() == np.argsort(np.concatenate(pieces), kind="stable").tolist()
    assert keys.tolist() == sorted(np.concatenate(pieces))


def test_a_full_disk_is_one_clear_error_and_a_small_array_needs_no_disk(monkeypatch):
    monkeypatch.setenv("MICO_OS_SPILL_MB", "1")
    monkeypatch.setattr(tempfile, "TemporaryFile", mock.Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
    file = spill.SpillFile()
    file.append(np.arange(1000))
    with pytest.raises(MicoError, match="No space left; set TMPDIR"):
        file.append(np.arange(100_000))


@pytest.mark.parametrize("value", ["0", "-1", "all", "1.5"])
def test_a_bad_limit_is_refused(monkeypatch, value):
    monkeypatch.setenv("MICO_OS_CORES", value)
    with pytest.raises(UsageError, match="MICO_OS_CORES must be a whole number"):
        limits.cores()
