"""Excel workbooks. A sheet becomes delimited text, so that its header and cells are judged as a CSV file's are."""

import datetime
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.field_names import fold
from mico_os.inputs.formats.text_stream import name_of, seekable
from mico_os.inputs.limits import BATCH_CHARACTERS, MAX_WORKBOOK_BYTES
from mico_os.inputs.messages import listed, shown

logger = logging.getLogger(__name__)

MAGIC = b"PK\x03\x04"
# XML cannot hold these characters, so no cell needs quotes, and a line of the text is a row of the sheet.
DELIMITER, LINE_BREAK = "\x1f", "\x1e"
_SHEET_ROWS = 1 << 20  # Excel has no more
_LONGEST_FORMULA = 10_000  # Excel allows 8,192 characters
_HEADER_ROWS = 20  # a sheet of notes is told from the table by this many rows
# A formula whose result is an empty text has the type "str".
_UNSAVED_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f\b[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def _warn_of_unsaved_formulas(name: str, sheet: Any) -> None:
    """openpyxl gives them as empty cells. To load the workbook again for its formulas would double the time."""
    with sheet._get_source() as source:
        piece = b""
        while more := source.read(BATCH_CHARACTERS):
            piece = piece[-_LONGEST_FORMULA:] + more
            if b"<f" in piece and (found := _UNSAVED_FORMULA.search(piece)):
                problem = f"formulas such as that in {found[1].decode()} have no saved value, and are read as empty"
                logger.warning("%s: %s; open the workbook in a spreadsheet, and save it", name, problem)
                return


def _as_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if type(value) in (int, float) and value % 1 == 0:
        # A format such as 00000 shows the leading zeros of an id.
        return str(int(value)).zfill(0 if cell.number_format.strip("0") else len(cell.number_format))
    return "" if value is None else re.sub("\r\n?|\n", LINE_BREAK, str(value))


def _lines(name: str, book: Any, wanted: frozenset[str]) -> Iterator[str]:
    def lacks_header(sheet: Any) -> bool:
        sheet.reset_dimensions()  # some writers state a size that is too small
        return wanted.isdisjoint(fold(str(value)) for row in islice(sheet.values, _HEADER_ROWS) for value in row)

    sheet, *others = sorted((sheet for sheet in book.worksheets if sheet.sheet_state == "visible"), key=lacks_header)
    if others:
        logger.warning(f"{name}: read the sheet {shown(sheet.title)}, and left out {listed(s.title for s in others)}")
    _warn_of_unsaved_formulas(name, sheet)
    width = 0
    for row in islice(sheet.iter_rows(), _SHEET_ROWS):
        line = DELIMITER.join(map(_as_text, row)).rstrip(DELIMITER)
        width = max(width, line.count(DELIMITER))
        yield line and line + DELIMITER * (width - line.count(DELIMITER))


def sheet_text(path: str, pieces: Iterator[bytes], wanted: frozenset[str]) -> Iterator[bytes]:
    """openpyxl streams the rows. calamine is far quicker, but holds the whole sheet, and hides number formats."""
    name = name_of(path)
    with seekable(path, MAGIC, pieces) as file:
        try:
            entries = zipfile.ZipFile(file).infolist()
            if not any(entry.filename.startswith("xl/workbook.xml") for entry in entries):
                raise InputError(f"{name} is a zip archive, but no .xlsx workbook; unpack it, or save it as CSV")
            if sum(entry.file_size for entry in entries) > MAX_WORKBOOK_BYTES:
                raise InputError(f"{name} unpacks to over the limit of {MAX_WORKBOOK_BYTES:,} bytes; save it as CSV")
            import openpyxl

            warnings.filterwarnings("ignore", module="openpyxl")  # they are about styles and other parts that we skip
            book, text = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False), bytearray()
            for line in _lines(name, book, wanted):
                text += line.encode() + b"\n"
                if len(text) > BATCH_CHARACTERS:
                    yield bytes(text)
                    text.clear()
            yield bytes(text)
        except ImportError:
            raise InputError(
                f"{name} is an Excel workbook, which needs: pip install '.[xlsx]' in a clone of mico-os"
            ) from None
        except InputError:
            raise
        except Exception as error:  # openpyxl lets the errors of zip, XML and its own parsers through
            raise InputError(f"{name} cannot be read as a workbook ({shown(str(error))}); save it as CSV") from None
