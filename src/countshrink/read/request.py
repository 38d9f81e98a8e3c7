"""What a caller asks of the reader."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Request:
    """:func:`countshrink.read_table` explains the first six."""

    text: Sequence[str] = ()
    header: Sequence[str] = ()
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    #: The encoding to take if the file is not Unicode and names none.
    code_page: str | None = None
    #: The user's own words for cells, which must not be lost among the missing values.
    codes: Sequence[str] = ()
    #: Whether any column may hold counts.
    wide: bool = False

    @property
    def wanted(self) -> list[str]:
        """The names that the header should hold, the count's first."""
        return [str(name) for name in (*self.header, *self.text)]

    def for_another_file(self, decimal: str | None) -> Request:
        """The same columns of a second file, which may have been saved in another way."""
        return replace(
            self,
            decimal=decimal,
            separator=None,
            encoding=None,
            sheet=None,
            code_page=self.encoding,
        )
