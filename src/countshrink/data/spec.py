"""How a table is read: every option about the data, stated once."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any, TypedDict

from countshrink.common.messages import listing, option, shown
from countshrink.data.formula import Formula, quote
from countshrink.errors import InputError
from countshrink.models.likelihoods.base import Likelihood
from countshrink.models.likelihoods.binomial import BINOMIAL
from countshrink.models.likelihoods.poisson import POISSON
from countshrink.read.names import as_list, candidates, fold
from countshrink.read.numbers import spell
from countshrink.read.ranges import suppressed_range


class CellKeywords(TypedDict, total=False):
    """The options of :class:`DataSpec` that say what cells mean, for type checkers."""

    suppressed: str | tuple[float, float] | None
    suppressed_mark: Any
    truncated: int | None
    fractional: str | None
    missing: Any
    zero_mark: Any
    sum_repeats: bool
    sum_counts: bool
    skip_zero_exposure: bool
    recurrent: bool


class ArrayKeywords(CellKeywords, total=False):
    """Those that arrays take."""

    mask_below: int | None


class SourceKeywords(CellKeywords, total=False):
    """Those that any table takes."""

    keep_totals: bool
    absent: str | None
    cumulative: bool | str | None
    where: Any
    join: Any
    decimal: str | None
    separator: str | None
    encoding: str | None
    sheet: str | None


class DataKeywords(ArrayKeywords, SourceKeywords, total=False):
    """All of them."""

    exposure: Any
    expected: Any
    offset: Any
    trials: Any
    case_mix: bool
    id: Any
    strata: str | Sequence[str]
    standard: Any
    reference_rates: Any
    spatial: Any
    time: str | Sequence[str] | None
    season: bool
    categorical: str | Sequence[str]
    label: str | None
    cases: bool
    wide: bool
    every: str | None


#: The options that are used up in making the counts. New rows and saved fits do without them.
_USED_ONCE = (
    *("where", "join", "standard", "reference_rates", "spatial"),
    *("decimal", "separator", "encoding", "sheet"),
)
_YES_OR_NO: dict[Any, bool] = {"yes": True, "no": False}
_CHOICES = {
    "every": ("week", "month", "quarter", "year"),
    "absent": ("zero", "missing"),
    "cumulative": (True, False),
}


@dataclass(frozen=True, eq=False)
class DataSpec:
    """A formula and the options about the data, checked. A fit keeps it, to read new rows alike.

    Parameters
    ----------
    exposure, expected, offset
        The population at risk, the expected count, or the logarithm of the exposure: a column's
        name, or an array or Series with one value per row. With none, every exposure is 1.
    trials
        For proportions, what each count is out of: a column, an array, or one number for all rows.
        Rates are then proportions, from a binomial model of the log odds.
    case_mix
        The rows are patients, or kinds of them, and those that share an id share a rate. The result
        has a row for each id, whose baseline is what its own rows would give in a typical unit.
    recurrent
        Events can repeat, so the counts are rates although they look like proportions.
    id
        The column, or list of columns, that names each unit. Or an array or Series of names.
    label
        A column of names, to show beside the ids. Two units may share one.
    cases
        The table has a row for each case. The formula's count is what to call their number.
    wide
        The periods run across the columns, as in ``2019, 2020`` or ``cases_2019, cases_2020``.
        They are stacked into a column ``period``, or the one that ``time`` names.
    every
        ``"week"``, ``"month"``, ``"quarter"`` or ``"year"``: the periods into which dates are
        gathered. It also settles labels that can be read in two ways, such as ``202003``.
    absent
        ``"zero"`` if a unit or a period with no row had no events, or ``"missing"`` if nothing is
        known of it. By default, a table that plainly omits its zeros is refused.
    cumulative
        Whether the counts are running totals over the periods. By default, those that look so are
        refused.
    where
        Keep only some rows: ``{"level": "District", "year": [2020, 2021]}``, or texts such as
        ``"level=District"`` and ``"sex!=Both"``. Nothing is evaluated.
    join
        A second frame or file, or a list of them, whose columns are added by id.
    strata
        Columns such as age and sex, where a unit has a row for each stratum. The table then has
        standardised rates: indirect ones, unless there is a ``standard``. With ``trials``, the
        strata are a case mix, and ``std_rate`` is a unit's proportion at a standard mix.
    standard
        Standardise directly, to ``"us2000"``, ``"esp2013"`` or ``"who2000"``. Or to a frame, a
        file, a Series or a dict that has the population of each stratum.
    reference_rates
        For indirect standardisation: a frame or a file with the strata columns and either ``rate``,
        per one unit of exposure, or the count and exposure columns. A Series or dict by stratum
        serves too. By default, each stratum's rate is pooled from the data.
    spatial
        Let neighbours inform each other. True finds them from the data's geometry. Or give a frame
        of two id columns, a libpysal ``Graph`` or ``W``, a GeoDataFrame, or a file of any of these,
        such as a ``.gal``.
    time
        Follow units over this column of periods: numbers, dates or an ordered Categorical. A
        period may take several columns, as in ``["year", "week"]``.
    season
        With False, days, weeks, months and quarters get no seasonal term.
    categorical
        Covariates that are categories although they hold numbers.
    suppressed
        The range of the cells marked ``Suppressed`` or ``*``, as in ``"1-9"``. By default it is
        the one that the file's notes, or a clear gap in its counts, show.
    suppressed_mark
        Other marks for a suppressed count, such as ``"--"``.
    truncated
        The smallest count that the table can list, if it leaves out units with less. By default
        it is the one that the notes or a gap show. 0 says that no row is left out.
    fractional
        ``"round"`` or ``"keep"``, for counts that are not whole.
    missing
        Codes that stand for a missing value, such as ``-999``.
    zero_mark
        Marks that stand for a count of 0, such as ``"-"``.
    sum_repeats
        Add up the counts and exposures of rows with the same id.
    sum_counts
        Add up only their counts, where each row repeats the unit's exposure.
    skip_zero_exposure
        Leave rows with events but no exposure out of the fit, instead of refusing them.
    keep_totals
        Fit every row, even one that is, or may be, a sum of others.
    mask_below
        Hide counts under this. Each is fitted as a range, so that no result depends on it.
    decimal, separator, encoding
        A file's decimal mark, the character between its fields, and its text's encoding. Each is
        detected unless given.
    sheet
        The sheet of a workbook, or the layer of a GeoPackage.
    """

    formula: Formula
    _: KW_ONLY
    exposure: Any = None
    expected: Any = None
    offset: Any = None
    trials: Any = None
    case_mix: bool = False
    recurrent: bool = False
    id: Any = None
    label: str | None = None
    cases: bool = False
    wide: bool = False
    every: str | None = None
    absent: str | None = None
    cumulative: bool | str | None = None
    where: Any = None
    join: Any = None
    strata: Sequence[str] = ()
    standard: Any = None
    reference_rates: Any = None
    spatial: Any = None
    time: Any = ()
    season: bool = True
    categorical: Sequence[str] = ()
    suppressed: Any = None
    suppressed_mark: Any = ()
    truncated: int | None = None
    fractional: str | None = None
    missing: Any = ()
    zero_mark: Any = ()
    sum_repeats: bool = False
    sum_counts: bool = False
    skip_zero_exposure: bool = False
    keep_totals: bool = False
    mask_below: int | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    #: The options that the table itself showed, each with the reason.
    assumed: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_cells()
        # What may be one value or several, or text or a number, is kept in one form.
        vars(self).update(
            strata=[str(name) for name in as_list(self.strata)],
            categorical=as_list(self.categorical),
            suppressed=suppressed_range(self.suppressed),
            suppressed_mark=[spell(mark).strip() for mark in as_list(self.suppressed_mark)],
            truncated=None if self.truncated is None else int(self.truncated),
            missing=[spell(code) for code in as_list(self.missing)],
            zero_mark=[spell(mark).strip() for mark in as_list(self.zero_mark)],
            time=as_list(self.time) if isinstance(self.time, str | list | tuple | None) else [None],
            cumulative=_YES_OR_NO.get(self.cumulative, self.cumulative),
        )
        self._check_shape()
        self._check_trials()
        self._check_columns()

    def _check_trials(self) -> None:
        if self.has_case_mix and (self.sums_rows or self.cases or self.absent == "zero"):
            raise InputError(
                "A case mix keeps each row's own count and covariates, so it does not go with "
                "--sum-repeats, --sum-counts, --cases or --absent zero."
            )
        if self.case_mix and self.strata and self.trials is None:
            raise InputError("With a case mix, give the strata as covariates, and not as --strata.")
        if self.has_case_mix and self.id is None:
            raise InputError("A case mix needs each row's unit: give --id (in Python, id=).")
        if self.trials is None:
            return
        if isinstance(self.trials, Real):
            if isinstance(self.trials, bool) or float(self.trials) < 1 or self.trials % 1:
                raise InputError(
                    f"trials is a column, or a whole number for every row, not {self.trials!r}."
                )
            vars(self).update(trials=int(float(self.trials)))
        clashes = {
            option("recurrent"): self.recurrent,
            option("fractional", "keep"): self.fractional == "keep",
            "--reference-rates": self.reference_rates is not None,
        }
        for clash in (name for name, given in clashes.items() if given):
            raise InputError(f"{clash} is for rates, so it does not go with --trials.")
        formula = self.formula
        if added := [name for name in self.strata if not candidates(formula.columns, name)]:
            formula = replace(
                formula,
                columns=[*formula.columns, *added],
                categorical=[*formula.categorical, *added],
                expression=formula.expression
                and " + ".join([formula.expression, *map(quote, added)]),
            )
            vars(self).update(formula=formula)

    def _check_cells(self) -> None:
        if self.fractional not in (None, "round", "keep"):
            raise InputError(
                f"{self.fractional!r} is no way to treat fractional counts. Give "
                f"{option('fractional', 'round')} or {option('fractional', 'keep')}."
            )
        if not re.fullmatch(r"\d{1,12}", spell(self.truncated or 0)):
            raise InputError(
                f"{self.truncated!r} is not a count. Give the smallest count that the table can "
                f"list, as in {option('truncated', 1)}."
            )
        if self.sum_repeats and self.sum_counts:
            raise InputError(
                f"Give only one of {option('sum_repeats')}, which adds up exposures too, and "
                f"{option('sum_counts')}, which keeps one."
            )

    def _check_shape(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} is one of {listing(choices)}, not {value!r}.")
        if self.cases and (self.wide or self.cumulative):
            raise InputError(
                f"With {option('cases')}, a row is one case, so the table is neither wide nor "
                "cumulative."
            )
        if self.every and not (self.time or self.wide):
            raise InputError(f"{option('every', self.every)} needs --time (in Python, time=).")
        if (self.cases or self.wide) and self.id is None:
            raise InputError("To count cases or stack periods, give --id (in Python, id=).")
        if twice := set(self.zero_mark) & {*self.missing, *self.suppressed_mark}:
            raise InputError(f"{listing(twice)} cannot be both a zero and an unknown count.")

    def _check_columns(self) -> None:
        formula = self.formula
        in_formula = bool(formula.exposures or formula.offsets or formula.offset_expressions)
        if len(self.sizes) + in_formula > 1:
            raise InputError(
                "Give only one of --exposure, --expected, --offset and --trials (in Python, "
                "exposure=, expected=, offset=, trials= or an offset() in the formula)."
            )
        if not all(isinstance(name, str) for name in self.time):
            raise InputError("time is the name of the column that holds each row's period.")
        if not self.strata and not (self.standard is None and self.reference_rates is None):
            raise InputError("A standard or reference rates need --strata (in Python, strata=).")
        if self.sums_rows and self.id is None:
            raise InputError("Summing a unit's rows needs its id: give --id (in Python, id=).")
        covariates = set(map(fold, formula.columns))
        for name in self.categorical:
            if fold(name) not in covariates:
                raise InputError(
                    f"'{shown(name)}' is marked as categorical, but is not a covariate."
                )
        others = [*self.exposures, *formula.groups, *self.time]
        if fold(self.count) in covariates | set(map(fold, others)):
            raise InputError(f"The count '{shown(self.count)}' cannot also explain itself.")

    # The columns, by name. An option that is an array has none until the table is loaded.

    @property
    def count(self) -> str:
        return self.formula.count

    @property
    def sizes(self) -> dict[str, Any]:
        """Whichever of ``exposure``, ``expected``, ``offset`` and ``trials`` is given."""
        sizes = {role: getattr(self, role) for role in ("exposure", "expected", "offset", "trials")}
        return {role: value for role, value in sizes.items() if value is not None}

    @property
    def exposures(self) -> list[str]:
        """The columns that multiply into the exposure."""
        given = (self.exposure, self.expected, self.trials)
        return [*self.formula.exposures, *(name for name in given if isinstance(name, str))]

    @property
    def offsets(self) -> list[str]:
        """The columns that add into its logarithm."""
        return [*self.formula.offsets, *([self.offset] if isinstance(self.offset, str) else [])]

    @property
    def measures(self) -> list[str]:
        """The count, and then whatever gives the exposure."""
        return [self.count, *self.exposures, *self.offsets, *self.formula.offset_expressions]

    @property
    def exposure_name(self) -> str:
        logarithms = (*self.offsets, *self.formula.offset_expressions)
        named = " * ".join([*self.exposures, *(f"exp({name})" for name in logarithms)])
        return named or ("exposure" if self.trials is None else "trials")

    @property
    def unit_ids(self) -> list[str]:
        """The columns that name a unit."""
        names = as_list(self.id) if isinstance(self.id, str | list | tuple) else []
        if not all(isinstance(name, str) for name in names):
            return []
        return [name for name in names if fold(name) not in map(fold, self.time)]

    @property
    def ids(self) -> list[str]:
        """The columns that name a row of the result: those, and then any period."""
        return [*self.unit_ids, *self.time]

    @property
    def categories(self) -> list[str]:
        """The covariates that are declared to be categories."""
        return [*self.formula.categorical, *self.categorical]

    # What follows from the options

    @property
    def likelihood(self) -> Likelihood:
        return POISSON if self.trials is None else BINOMIAL

    @property
    def has_case_mix(self) -> bool:
        return self.case_mix or (self.trials is not None and bool(self.strata))

    @property
    def sums_rows(self) -> bool:
        return self.sum_repeats or self.sum_counts

    @property
    def codes(self) -> list[str]:
        """What the user says may stand in a column of counts or of exposures."""
        return [*self.missing, *self.suppressed_mark]

    @property
    def makes_counts(self) -> bool:
        """Whether the counts are worked out from the table's, so that none is a user's code."""
        return bool(self.cases or self.cumulative)

    def assuming(self, name: str, value: Any, reason: str) -> DataSpec:
        """With an option that the user left open, as the table shows it."""
        return replace(self, **{name: value}, assumed={**self.assumed, name: reason})

    def without_assumed_truncation(self) -> DataSpec:
        """With no truncation but one that the user gave, and none to be assumed."""
        assumed = dict(self.assumed)
        truncated = 0 if assumed.pop("truncated", None) else self.truncated or 0
        return replace(self, truncated=truncated, assumed=assumed)

    def without_codes(self) -> DataSpec:
        """For numbers that we have made, such as sums, of which none is a user's code."""
        return replace(self, missing=(), suppressed_mark=(), suppressed=None)

    def against_expected(self) -> DataSpec:
        """For the same units, summed over any strata, and with a column ``expected``."""
        return replace(
            self,
            formula=replace(self.formula, exposures=()),
            exposure=None,
            expected="expected",
            strata=(),
            standard=None,
            reference_rates=None,
        )

    def lasting(self) -> DataSpec:
        """What a fit keeps. It is plain JSON."""
        cleared: dict[str, Any] = dict.fromkeys(_USED_ONCE)
        return replace(self, **cleared)
