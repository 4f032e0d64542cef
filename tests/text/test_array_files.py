import ast
from unittest import mock

import numpy as np
import pytest

from mico_os.text.array_files import map_array, save_joined


@pytest.fixture
def clashing_parser():
    """Every other parse fails, as one can when two threads parse at once."""
    real, calls = ast.literal_eval, []

    def parse(text):
        calls.append(text)
        if len(calls) % 2:
            raise SystemError("AST constructor recursion depth mismatch")
        return real(text)

    with mock.patch("ast.literal_eval", parse):
        yield calls


def test_a_file_is_mapped_despite_a_clash(tmp_path, clashing_parser):
    np.save(tmp_path / "a.npy", np.arange(3))
    mapped = map_array(tmp_path / "a.npy")
    assert (type(mapped), mapped.tolist(), len(clashing_parser)) == (np.ndarray, [0, 1, 2], 2)


def test_parts_are_saved_as_one_array(tmp_path):
    save_joined(tmp_path / "a.npy", [np.arange(2, dtype=np.int32), np.zeros(0, np.int32), np.arange(6)[::2]])
    assert map_array(tmp_path / "a.npy").tolist() == [0, 1, 0, 2, 4]
