import ast
import io
from unittest import mock

import numpy as np
import pytest

from mico_os.text.array_files import map_array, next_array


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


def test_a_stream_keeps_its_place_despite_clashes(clashing_parser):
    stream = io.BytesIO()
    for size in (1, 2):
        np.save(stream, np.arange(size))
    stream.seek(0)
    assert [next_array(stream).tolist() for _ in range(2)] == [[0], [0, 1]]
    assert len(clashing_parser) == 4
