"""One table, as text or as HTML."""

from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    footnotes: tuple[str, ...] = ()

    def text(self) -> str:
        lines = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = [
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
            for line in lines
        ]
        return "\n".join([self.title, *(f"  {line}" for line in body), *self.footnotes])

    def html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            inner = "".join(f'<{tag} style="text-align:left">{escape(c)}</{tag}>' for c in cells)
            return f"<tr>{inner}</tr>"

        title = escape(self.title).replace("\n", "<br>")
        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(line(row, "td") for row in self.rows)
        notes = "".join(f"<p><small>{escape(note)}</small></p>" for note in self.footnotes)
        return f"<div><p><b>{title}</b></p><table>{head}<tbody>{body}</tbody></table>{notes}</div>"
