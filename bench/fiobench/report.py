"""Markdown tables, and the chart."""
import statistics
from collections.abc import Iterable, Sequence
from html import escape


def section(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], remark: str = "") -> str:
    rule = ["---"] + ["---:"] * (len(headings) - 1)
    table = "".join(f"| {' | '.join(row)} |\n" for row in [headings, rule, *rows])
    return f"## {title}\n\n" + (f"{remark}\n\n" if remark else "") + table + "\n"


def whole(number: float) -> str:
    return f"{number:,.0f}"


def ratio(number: float, base: float) -> str:
    return f"{number / base:.2f}x"


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:,.1f} ms"


def timings(title: str, times: dict[str, list[float]], remark: str = "") -> str:
    rows = [[name, milliseconds(statistics.median(each)), milliseconds(max(each))] for name, each in times.items()]
    return section(title, ["Step", "Median", "Worst"], rows, remark)


COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"]
WIDTH, LEFT, BAR, GAP = 780, 240, 14, 12


def chart(title: str, ratios: dict[str, dict[str, float]]) -> str:
    """Horizontal bars: for each job, each peer's ratio."""
    peers = list(next(iter(ratios.values())))
    colour = {peer: COLOURS[index % len(COLOURS)] for index, peer in enumerate(peers)}
    scale = (WIDTH - LEFT - 60) / max(1.0, *(value for bars in ratios.values() for value in bars.values()))

    def label(x: float, y: float, text: str, style: str = "") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(text)}</text>'

    def bar(x: float, y: float, length: float, peer: str) -> str:
        return f'<rect x="{x:.0f}" y="{y:.0f}" width="{length:.1f}" height="{BAR - 2}" fill="{colour[peer]}"/>'

    parts = [label(12, 24, title, 'font-size="15" font-weight="bold"')]
    x = 12
    for peer in peers:
        parts += [bar(x, 38, BAR - 2, peer), label(x + BAR + 2, 48, peer)]
        x += 36 + 7 * len(peer)
    y = top = 68
    for job, bars in ratios.items():
        parts.append(label(LEFT - 8, y + BAR * len(bars) / 2 + 3, job, 'text-anchor="end"'))
        for peer, value in bars.items():
            parts += [bar(LEFT, y, value * scale, peer), label(LEFT + value * scale + 5, y + BAR - 4, f"{value:.1f}x")]
            y += BAR
        y += GAP
    parts.append(f'<path d="M{LEFT + scale:.1f} {top - 6}V{y - 6}" stroke="#222" stroke-dasharray="4 3"/>')
    parts.append(label(LEFT + scale, y + 8, "qcow2", 'text-anchor="middle"'))
    frame = f'viewBox="0 0 {WIDTH} {y + 20}" width="{WIDTH}" font-family="sans-serif" font-size="12" fill="#222"'
    background = '<rect width="100%" height="100%" fill="#fff"/>'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', background, *parts, "</svg>\n"])
