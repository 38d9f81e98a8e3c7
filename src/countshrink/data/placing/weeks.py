"""Ways to number the weeks of a year. They differ in which years have a week 53."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timedelta

import epiweeks


@dataclass(frozen=True)
class Epidemiological:
    """Weeks of seven days, of which the first has four days in its year."""

    system: str

    def start(self, year: int, week: int) -> date:
        """The week's first day. It is a ValueError if the year has no such week."""
        return epiweeks.Week(year, week, self.system).startdate()

    def week_of(self, day: date) -> tuple[int, int]:
        """The year and the week."""
        return epiweeks.Week.fromdate(day, self.system).weektuple()


@dataclass(frozen=True)
class Fixed:
    """As many weeks in every year. Their days are made up, and serve only to space them."""

    weeks: int

    def start(self, year: int, week: int) -> date:
        if not 1 <= week <= self.weeks:
            raise ValueError(week)
        return date(2000, 1, 1) + timedelta(weeks=(year - 2000) * self.weeks + week - 1)

    def week_of(self, day: date) -> tuple[int, int]:
        years, weeks = divmod((day - date(2000, 1, 1)).days // 7, self.weeks)
        return 2000 + years, weeks + 1


#: Of those that suit a table equally well, the first is taken.
WEEKS: dict[str, Epidemiological | Fixed] = {
    "ISO weeks": Epidemiological("iso"),
    "CDC weeks": Epidemiological("cdc"),
    "weeks, 52 a year": Fixed(52),
    "weeks, 53 a year": Fixed(53),
}
