"""Limits on input. Each is far above real use, and keeps a damaged file from taking all memory."""

from mico_os.errors import InputError

MAX_RECORD_CHARACTERS = 32_000_000
MAX_ROW_LINES = 1_000_000
MAX_DEPTH = 100
MAX_FIELDS = 10_000
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked; its distinct texts are held in memory
MAX_PATH_STEPS = 20  # the engine maps no deeper

# Readers hand on about this much text at a time: little enough to stay in the processor's cache.
BATCH_CHARACTERS = 1 << 17

TOO_LONG = f"the record is longer than the limit of {MAX_RECORD_CHARACTERS:,} characters"
TOO_DEEP = f"the record is nested deeper than the limit of {MAX_DEPTH} levels"


def too_long(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: {TOO_LONG}")
