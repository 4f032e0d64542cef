"""Small SVG charts. They need no script or style sheet, and read on light and dark pages."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from mico_os.evaluation.report.markup import escape

Formatter = Callable[[float], str]

# Mid tones, each with a contrast of about 3 or more against both white and near black.
COLOURS = ("#2f7fe0", "#e0690f", "#1f9e5a", "#d9487d", "#9a6ae0", "#109aad", "#ab8a0a", "#848b94")
_INK = "#737c87"
_DASHES = ("none", "7 4", "2 4")
_MARKS = (
    "m-3.6 0a3.6 3.6 0 1 0 7.2 0a3.6 3.6 0 1 0-7.2 0",
    "m-3.2-3.2h6.4v6.4h-6.4z",
    "m0-4.4l4.2 7.4h-8.4z",
    "m0-4.6l4.6 4.6l-4.6 4.6l-4.6-4.6z",
    "m0 4.4l4.2-7.4h-8.4z",
)
_WIDTH, _LEFT, _RIGHT = 760, 68, 736
_CHARACTER_WIDTH, _ROW_HEIGHT = 7.4, 30


class Point(NamedTuple):
    x: float
    y: float
    label: str = ""  # written beside the point


class Series(NamedTuple):
    name: str
    points: Sequence[Point]


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def plain(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class _Axis:
    """Maps values to pixels between `start` and `end`, with round ticks."""

    def __init__(self, values: Sequence[float], start: float, end: float, logarithmic: bool = False) -> None:
        self.start, self.end = start, end
        self._scale: Callable[[float], float] = math.log10 if logarithmic else float
        highest = max(values, default=0) or 1
        if logarithmic:
            self.low, self.high = min(values, default=highest) / 1.15, highest
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(highest)) + 1)
            ticks = [digit * 10.0**power for power in powers for digit in (1, 2, 5)]
            self.ticks = [tick for tick in ticks if self.low <= tick <= highest * 1.001]
        else:
            unit = 10.0 ** math.floor(math.log10(highest / 5))
            step = next(digit * unit for digit in (1, 2, 5, 10) if digit * unit * 5.001 >= highest)
            self.ticks = [step * count for count in range(math.ceil(highest / step - 1e-6) + 1)]
            self.low, self.high = 0.0, self.ticks[-1]

    def __call__(self, value: float) -> float:
        low, high = self._scale(self.low), self._scale(self.high)
        return round(self.start + (self._scale(value) - low) / (high - low) * (self.end - self.start), 1)


def line_chart(
    series: Sequence[Series],
    *,
    title: str,
    x_label: str,
    y_label: str,
    x_format: Formatter = plain,
    y_format: Formatter = percent,
    log_x: bool = False,
    height: int = 320,
    x_end: float | None = None,
) -> str:
    """An `<svg>` element, fit for a page or a file of its own. Axes start at 0; `log_x` leaves out points at 0."""
    series = [Series(line.name, [point for point in line.points if point.x > 0 or not log_x]) for line in series]
    legend, top = _legend([line.name for line in series])
    points = [point for line in series for point in line.points]
    across = _Axis([*(point.x for point in points), *filter(None, [x_end])], _LEFT, _RIGHT, log_x)
    up = _Axis([point.y for point in points], top + height, top)
    parts = [legend, _frame(up, y_format, x_label, y_label)]
    for tick in across.ticks:
        parts += [_rule(f"M{across(tick)} {top}V{up.start}"), _text(across(tick), up.start + 20, x_format(tick))]
    # The first series matters most, so it is drawn last, on top.
    for number, line in reversed(list(enumerate(series))):
        parts.append(_stroke(number, "L".join(f"{across(x)} {up(y)}" for x, y, _ in line.points)))
        for x, y, label in line.points:
            parts.append(_mark(number, across(x), up(y), f"{line.name}: {y_format(y)} at {x_format(x)}"))
            if label:
                parts.append(_text(across(x) - 7, up(y) - 7, label, "end", f' fill="{_colour(number)}"'))
    return _svg(title, up.start + 52, parts)


def bar_chart(
    values: Sequence[float], names: Sequence[str], *, title: str, y_label: str, y_format: Formatter, colour: int = 0
) -> str:
    """One bar a shard, with a dashed line at the mean. Pointing at a bar shows its name."""
    up = _Axis(values, 160, 14)
    width = (_RIGHT - _LEFT) / len(values)
    parts = [_frame(up, y_format, "shard", y_label)]
    for number, (value, name) in enumerate(zip(values, names, strict=True)):
        left = _LEFT + number * width
        parts.append(
            f'<rect x="{left + 0.1 * width:.2f}" y="{up(value)}" width="{0.8 * width:.2f}" '
            f'height="{up.start - up(value):.1f}" fill="{_colour(colour)}">'
            f"<title>{escape(name)}: {y_format(value)}</title></rect>"
        )
        if number % math.ceil(len(values) / 16) == 0:
            parts.append(_text(left + width / 2, up.start + 20, str(number)))
    mean = up(sum(values) / len(values))
    parts.append(f'<path d="M{_LEFT} {mean}H{_RIGHT}" stroke="currentColor" stroke-dasharray="5 4"/>')
    return _svg(title, up.start + 52, parts)


def row_chart(values: Mapping[str, float], *, title: str, x_format: Formatter, mark: float | None = None) -> str:
    """One bar a name, from left to right. Those that end short of `mark` get another colour."""
    left = _LEFT + _CHARACTER_WIDTH * max(map(len, values))
    across, bottom = _Axis([*values.values(), mark or 0], left, _RIGHT - 40), 8 + _ROW_HEIGHT * len(values)
    parts = [
        _rule(f"M{across(tick)} 4V{bottom}") + _text(across(tick), bottom + 16, x_format(tick)) for tick in across.ticks
    ]
    for number, (name, value) in enumerate(values.items()):
        top, colour = 8 + _ROW_HEIGHT * number, _colour(value < (mark or 0))
        parts += [
            f'<rect x="{left:.1f}" y="{top}" width="{across(value) - left:.1f}" height="20" fill="{colour}"/>',
            _text(left - 8, top + 15, name, "end") + _text(across(value) + 6, top + 15, x_format(value), "start"),
        ]
    if mark:
        parts.append(f'<path d="M{across(mark)} 4V{bottom}" stroke="currentColor" stroke-dasharray="5 4"/>')
    return _svg(title, bottom + 26, parts)


def _svg(title: str, height: float, parts: Sequence[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" height="{height}" '
        f'role="img" aria-label="{escape(title)}" font-family="system-ui, sans-serif" font-size="13" '
        f'color="{_INK}" fill="currentColor">\n' + "\n".join(parts) + "\n</svg>\n"
    )


def _frame(up: _Axis, y_format: Formatter, x_label: str, y_label: str) -> str:
    parts = [
        _rule(f"M{_LEFT} {up(tick)}H{_RIGHT}") + _text(_LEFT - 8, up(tick) + 4, y_format(tick), "end")
        for tick in up.ticks
    ]
    parts.append(_text((_LEFT + _RIGHT) / 2, up.start + 44, x_label))
    parts.append(_text(-(up.start + up.end) / 2, 12, y_label, extra=' transform="rotate(-90)"'))
    return "\n".join(parts)


def _legend(names: Sequence[str]) -> tuple[str, int]:
    """The legend in as many rows as it needs, and the height at which the plot can start."""
    parts, x, y = [], float(_LEFT), 14
    for number, name in enumerate(names):
        width = 48 + _CHARACTER_WIDTH * len(name)
        if x > _LEFT and x + width > _WIDTH:
            x, y = _LEFT, y + 20
        parts += [_stroke(number, f"{x:.1f} {y}h24"), _mark(number, x + 12, y, name)]
        parts.append(_text(x + 30, y + 4, name, "start"))
        x += width
    return "\n".join(parts), y + 28


def _colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def _stroke(number: int, path: str) -> str:
    dashes = _DASHES[number // len(COLOURS) % len(_DASHES)]
    style = f'fill="none" stroke="{_colour(number)}" stroke-width="2" stroke-dasharray="{dashes}"'
    return f'<path d="M{path}" {style}/>' if path else ""


def _mark(number: int, x: float, y: float, hint: str) -> str:
    shape = _MARKS[number % len(_MARKS)]
    return f'<path d="M{x:.1f} {y}{shape}" fill="{_colour(number)}"><title>{escape(hint)}</title></path>'


def _rule(path: str) -> str:
    return f'<path d="{path}" stroke="currentColor" stroke-opacity=".22"/>'


def _text(x: float, y: float, text: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(text)}</text>'
