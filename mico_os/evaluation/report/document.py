"""A report as one HTML page that loads nothing else: its frame, its tables, and saving it."""

import os
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path

from mico_os.evaluation.report.markup import escape
from mico_os.evaluation.report.tables import Table


def html_page(title: str, subtitle: str, body: Sequence[str], terms: Mapping[str, str]) -> str:
    """`body` and `terms` are HTML."""
    style = resources.files("mico_os.evaluation.report").joinpath("page.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
            f"<title>mico-os: {escape(title)}</title><style>{style}</style></head><body>",
            f'<p class="brand">mico-os report</p><h1>{escape(title)}</h1><p class="quiet">{escape(subtitle)}</p>',
            *body,
            "<h2>Terms</h2><dl>",
            *(f"<dt>{term}</dt><dd>{meaning}</dd>" for term, meaning in terms.items()),
            "</dl></body></html>\n",
        ]
    )


def html_table(table: Table) -> str:
    def line(tag: str, row: int, cells: Sequence[str]) -> str:
        parts = []
        for column, cell in enumerate(cells):
            kind = "words" if column in table.left else "best" if (row, column) in table.best else "figure"
            text = escape(cell)
            if kind != "words" and " ±" in text:
                text = text.replace(" ±", " <small>±") + "</small>"
            parts.append(f'<{tag} class="{kind}">{text}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    rows = "\n".join(line("td", number, cells) for number, cells in enumerate(table.rows))
    return (
        f'<h3>{escape(table.title)}</h3><div class="scroll" tabindex="0"><table>'
        f"<thead>{line('th', -1, table.header)}</thead><tbody>{rows}</tbody></table></div>"
    )


def save_page(page: str, path: str | os.PathLike[str]) -> None:
    """A failure leaves an earlier file as it was."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        Path(path).write_text(page, encoding="utf-8")
        return
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        draft.write_text(page, encoding="utf-8")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
