"""Markdown tables, on standard output and in a file, and SVG charts through gnuplot."""

import re
from pathlib import Path
from typing import Iterable, Mapping, Sequence

from .measure import Samples
from .scene import MIB, run


def number(value: float) -> str:
    """Three significant digits, and no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def with_spread(samples: Samples) -> str:
    rates = samples.values()
    return f"{number(samples.median())} ({number(min(rates))}–{number(max(rates))})"


def percent(share: float) -> str:
    return f"{number(100 * share)}%"


def outcome(is_reached: bool) -> str:
    return "reached" if is_reached else "MISSED"


def quoted(text: str) -> str:
    """Quotes text for gnuplot, which interprets nothing between single quotes."""
    return "'" + " ".join(text.replace("'", "''").split()) + "'"


def spread_columns(samples: Samples) -> str:
    return f"{samples.median()} {min(samples.values())} {max(samples.values())}"


class Report:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.path = folder / "report.md"
        self.path.write_text("")

    def write(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with open(self.path, "a", encoding="utf-8") as file:
            file.write(text + "\n\n")

    def table(self, title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        lines = [head, ["-" * 3] * len(head), *rows]
        widths = [max(len(line[column]) for line in lines) for column in range(len(head))]
        self.write(f"### {title}\n\n" + "\n".join(
            "| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |"
            for line in lines))

    def plot(self, title: str, height: int, commands: list[str]) -> None:
        name = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")
        script = self.folder / f"{name}.gnuplot"
        script.write_text("\n".join([
            f"set terminal svg size 760,{height} font 'sans-serif,12' noenhanced "
            "background 'white'",
            f"set output {quoted(str(self.folder / f'{name}.svg'))}",
            f"set title {quoted(title)}", "set border 3", "set tics nomirror", *commands, ""]))
        run("gnuplot", str(script))
        script.unlink()

    def compare(self, title: str, results: Mapping[str, Samples]) -> None:
        """A table and a bar chart of one workload on several sides."""
        self.table(title, ["Side", "IOPS (least–most)", "p99, µs", "CPU per I/O, µs", "RSS, MiB"], [
            [side, with_spread(samples), number(samples.median("p99_us")),
             *([number(samples.median("cpu_us")), number(max(samples.values("rss_bytes")) / MIB)]
               if samples.median("rss_bytes") else ["", ""])]
            for side, samples in results.items()])
        rows = [f'"{side}" {spread_columns(samples)} "{number(samples.median())}" '
                f"{0x1f6fb4 if side.startswith(('Defer', 'nbdsrv')) else 0xa0a0a0}"
                for side, samples in results.items()]
        self.plot(title, 110 + 24 * len(rows), [
            "$rows << END", *rows, "END", "unset key", "set xlabel 'IOPS'", "set style fill solid",
            f"set yrange [{len(rows) - 0.4}:-0.6]", "set ytics scale 0",
            f"set xrange [0:{1.15 * max(max(each.values()) for each in results.values())}]",
            "plot $rows using 2:0:(0):2:($0-0.35):($0+0.35):6:ytic(1) with boxxyerror "
            "lc rgb variable, $rows using 2:0:3:4 with xerrorbars lc 'black' pt 0, "
            "$rows using 4:0:5 with labels left offset 0.6,0"])

    def sweep(self, title: str, unit: str, results: Mapping[str, Mapping[float, Samples]]) -> None:
        """A table and a line chart of several sides, over one parameter."""
        points = list(next(iter(results.values())))
        self.table(f"{title}: IOPS (least–most)", [unit, *results], [
            [number(point), *(with_spread(line[point]) for line in results.values())]
            for point in points])
        data = [row for index, line in enumerate(results.values()) for row in [
            f"$line{index} << END", *(f"{at} {spread_columns(line[at])}" for at in points), "END"]]
        self.plot(title, 360, [
            *data, "set logscale xy", f"set xrange [{points[0] / 1.3}:{points[-1] * 1.3}]",
            "set key outside", f"set xlabel {quoted(unit)}",
            "set ylabel 'IOPS'", f"set xtics ({', '.join(map(str, points))})",
            "plot " + ", ".join(f"$line{index} with yerrorlines title {quoted(side)}"
                                for index, side in enumerate(results))])
