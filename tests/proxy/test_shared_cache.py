import copy
import hashlib
import random

from mico_os.proxy.shared_cache import SharedCache


def test_a_value_is_the_last_one_put_by_any_worker_or_is_missing():
    first = SharedCache(lambda kind, length: (kind * length)(), 2, 1 << 16)
    second, rng, expected, found = copy.copy(first), random.Random(0), {}, 0
    second.worker = 1
    for _ in range(5000):
        key = hashlib.md5(b"%d" % rng.randrange(400)).digest()
        value = rng.choice([first, second]).get(key, 60)
        assert value in (None, expected.get(key))
        found += value is not None
        expected[key] = rng.randbytes(rng.randrange(300))
        assert rng.choice([first, second]).put(key, expected[key])
        assert first.get(key, 60) == second.get(key, 60) == expected[key]
    assert 1500 < found < 4000  # the rings hold about half of the keys
    assert first.get(key, 0) is None
    assert not first.put(key, bytes(1 << 15))
