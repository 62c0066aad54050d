"""Figures as Markdown tables, and as a chart."""

from statistics import median
from xml.sax.saxutils import escape


def _number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def table(title, rounds):
    """`rounds` holds, for each round, each row's figures by name."""
    columns = list(next(iter(rounds[0].values())))
    lines = [f"| {title} | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]
    for row in rounds[0]:
        cells = []
        for column in columns:
            values = [each[row][column] for each in rounds]
            spread = f" ({_number(min(values))} to {_number(max(values))})" * (len(values) > 1)
            cells.append(_number(median(values)) + spread)
        lines.append(f"| {row} | {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def chart(results):
    """An SVG with one bar for each contender's median rate."""
    medians = {
        title: {row: median(each[row]["per s"] for each in rounds) for row in rounds[0]}
        for title, rounds in results.items()
    }
    scale = 380 / max(rate for rows in medians.values() for rate in rows.values())
    shapes, y = [], 0
    for title, rows in medians.items():
        heading = escape(f"{title}: commands per second")
        shapes.append(f'<text x="12" y="{(y := y + 32)}" font-weight="bold">{heading}</text>')
        for row, rate in rows.items():
            colour, width = "#0b6bcb" if row.startswith("cqrs-worker") else "#999", rate * scale
            shapes += [
                f'<text x="270" y="{(y := y + 24)}" text-anchor="end">{escape(row)}</text>',
                f'<rect x="280" y="{y - 13}" width="{width:.0f}" height="17" fill="{colour}"/>',
                f'<text x="{286 + width:.0f}" y="{y}">{rate:,.0f}</text>',
            ]
    frame = f'width="730" height="{y + 20}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {frame} font-family="sans-serif" font-size="13">'
    )
    return "\n".join([opening, f'<rect {frame} fill="white"/>', *shapes, "</svg>\n"])
