"""A SELECT of all of a table's columns and some more, which may take several steps to compute."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import groupby, islice
from typing import Any, NamedTuple, SupportsInt

import sqlglot
from sqlglot import exp, parse_one

from rattus_dist.engines.base import require_distinct
from rattus_dist.errors import ParameterError, listing

Sql = Any
"""An expression of sqlglot's. Each is used once, since it knows its parent."""

DIALECTS = ("spark", "duckdb", "postgres")
# Values, tests and operations. So many are several megabytes of text.
MOST_PARTS = 400_000
_REMEDIES = {
    "trees": "for its splits. Fit fewer or smaller trees",
    "levels": "for its categories' levels. Fit categories with fewer levels",
    "features": "for its features' bins. Fit it on fewer features, such as the most important 100",
}
_MOST_POSTGRES_BYTES = 63
_PREFIX = "rattus_dist_"
_ROW = f"{_PREFIX}row"
_MOST_INLINED_PARTS = 400


class _Search(NamedTuple):
    used: Sequence[str]
    names: list[str]
    select: Callable[[Sql], Sql]


class Query:
    def __init__(self, table: str, dialect: str) -> None:
        if dialect not in DIALECTS:
            raise ParameterError(f"dialect must be one of {listing(DIALECTS)}; got {dialect!r}.")
        if not (isinstance(table, str) and table.strip()):
            raise ParameterError(
                f"table must be the name of the table to score; got {table!r:.60}."
            )
        self.dialect, self.is_spark = dialect, dialect == "spark"
        self._table, self._n_parts = table, Counter[str]()
        self._helpers: dict[str, Sql] = {}
        """How to compute each, in order. Those that a search gives have None."""
        self._searches: list[_Search] = []
        self._read: dict[str, str] = {}

    def count(self, n_parts: int, kind: str) -> None:
        """Before they are built, as that takes long. `kind` is a key of `_REMEDIES`."""
        self._n_parts[kind] += n_parts
        if self._n_parts.total() > MOST_PARTS:
            raise ParameterError(
                f"This model is too large for SQL: it has over {MOST_PARTS:,} values and tests, "
                f"mostly {_REMEDIES[self._n_parts.most_common(1)[0][0]]}. Or export a "
                "PolicyTree, or score with Spark."
            )

    def text(self, text: str) -> Sql:
        """Spark replaces ${...} even inside quotes, and clients mangle control characters."""
        if self.is_spark:
            quoted = exp.Literal.string(text).sql("spark")
            return exp.Var(this=re.sub(r"[\x00-\x1f]|\$(?=\{)", _escape, quoted))
        parts = [
            exp.Chr(expressions=[whole(ord(piece))]) if piece < " " else exp.Literal.string(piece)
            for piece in filter(None, re.split(r"([\x00-\x1f])", text))
        ]
        if len(parts) < 2:
            return parts[0] if parts else exp.Literal.string("")
        return exp.Paren(this=folded(exp.DPipe, parts))

    def _name(self, name: str) -> Sql:
        if not name or "\0" in name:
            raise ParameterError(f"SQL cannot name a column {name!r}; rename it.")
        if self.is_spark and "${" in name:
            quoted = exp.to_identifier(name, quoted=True).sql("spark")
            return exp.Anonymous(this="IDENTIFIER", expressions=[self.text(quoted)])
        return exp.to_identifier(name, quoted=True)

    def column(self, name: str) -> Sql:
        """One of the table's own, for the first step or for a query of one."""
        twin = self._read.setdefault(name.lower(), name)
        if twin != name and self.dialect != "postgres":
            raise ParameterError(f"In {self.dialect}, {twin!r} and {name!r} are one name.")
        identifier = self._name(name)
        return exp.Column(this=identifier) if isinstance(identifier, exp.Identifier) else identifier

    def label(self, name: str) -> Sql:
        """A column as text, where a whole number has no decimals."""
        text = exp.Coalesce(this=cast(self.column(name), "TEXT"), expressions=[self.text("")])
        is_whole = exp.RegexpLike(this=text.copy(), expression=self.text("^-?[0-9]+[.]0+$"))
        digits = filled("SPLIT_PART(:text, '.', 1)", self.dialect, text=text.copy())
        return case([(is_whole, digits)], text)

    def helper(self, value: Sql) -> str:
        """The name of a column that holds it for later steps."""
        self._helpers[name := f"{_PREFIX}{len(self._helpers)}"] = value
        return name

    def over_all_rows(
        self, used: Sequence[str], n_columns: int, search: Callable[[Sql], Sql]
    ) -> list[str]:
        """Helpers for the one row that `search` selects from a table with the `used` helpers.

        Each search doubles Spark's plan, so take a window where one will do.
        """
        names = [f"{_PREFIX}{len(self._helpers) + k}" for k in range(n_columns)]
        self._helpers |= dict.fromkeys(names)
        self._searches.append(_Search(used, names, search))
        return names

    def _steps(self, outputs: Iterable[Sql]) -> dict[str, int]:
        """Of the helpers that stay. Spark resolves only about 50 steps, so some are inlined."""
        values, steps = filter(None, self._helpers.values()), dict[str, int]()
        uses = Counter(column.name for value in values for column in value.find_all(exp.Column))
        kept = {column.name for value in outputs for column in value.find_all(exp.Column)}
        kept.update(
            name for name, value in self._helpers.items() if value and value.find(exp.Window)
        )
        kept.update(*(search.used for search in self._searches))
        searches, inlined = {name: s for s in self._searches for name in s.names}, dict[str, Sql]()
        for name, value in self._helpers.items():
            if value is None:
                steps[name] = max(steps[used] for used in searches[name].used)
                continue
            if any(column.name in inlined for column in value.find_all(exp.Column)):
                self._helpers[name] = value = value.transform(partial(_inlined, inlined))
            step = 1 + max((steps.get(c.name, 0) for c in value.find_all(exp.Column)), default=0)
            most = _MOST_INLINED_PARTS // max(uses[name], 1) ** 2
            # Only the first step has the table's own columns.
            if step == 1 or name in kept or next(islice(value.walk(), most, None), None):
                steps[name] = step
            else:
                inlined[name] = exp.Paren(this=value)
        return steps

    def _source(self) -> Sql:
        """A plain or a quoted name, perhaps after a schema's. Any other text is one name."""
        part = r'(?:[^\W\d]\w*|"[^"]+"|`[^`]+`)'
        if not re.fullmatch(rf"{part}(\.{part}){{0,2}}", self._table):
            return exp.Table(this=self._name(self._table))
        names = [
            self._name(name[1:-1]) if name[0] in '"`' else self._plain(name)
            for name in re.findall(part, self._table)
        ]
        return exp.Table(**dict(zip(("this", "db", "catalog"), names[::-1])))

    def _plain(self, word: str) -> Sql:
        """Its case is left to the database. A keyword needs quotes, and so gets its usual case."""
        dialect, name = sqlglot.Dialect.get_or_raise(self.dialect), exp.Identifier(this=word)
        if word.upper() not in {*dialect.tokenizer_class.KEYWORDS, "USER", "ORDER", "GROUP"}:
            return name
        return exp.to_identifier(dialect.normalize_identifier(name).name, quoted=True)

    def _outputs(self, added: Mapping[str, Sql]) -> list[Sql]:
        if not (self.is_spark and any("${" in name for name in added)):
            return [exp.Alias(this=value, alias=self._name(name)) for name, value in added.items()]
        # Only a string can hold an escape, and Spark 3 takes none for an alias.
        parts = [argument for name, value in added.items() for argument in (self.text(name), value)]
        for function in ("NAMED_STRUCT", "ARRAY", "INLINE"):
            parts = [exp.Anonymous(this=function, expressions=parts)]
        return parts

    def sql(self, added: Mapping[str, Sql]) -> str:
        if self.dialect != "postgres":
            require_distinct([name.lower() for name in added])
        elif long := [name for name in added if len(name.encode()) > _MOST_POSTGRES_BYTES]:
            raise ParameterError(
                f"PostgreSQL would cut the name {listing(long)}; shorten the arm's."
            )
        source = self._source()
        steps = self._steps(added.values())
        first: Sql = [exp.Star()]
        last: Sql = exp.Star(except_=list(map(at, steps)))
        if steps and (self.is_spark or self.dialect == "postgres"):  # They lack * EXCEPT.
            row = exp.Struct(expressions=first) if self.is_spark else at(_ROW)
            source = source if self.is_spark else _named(source, _ROW)
            packed = at(_ROW) if self.is_spark else exp.Paren(this=at(_ROW))
            first, last = [exp.alias_(row, _ROW)], exp.Dot(this=packed, expression=exp.Star())
        tables: list[tuple[str, Sql]] = []
        for step, names in groupby(sorted(steps, key=steps.__getitem__), steps.get):
            values = ((name, self._helpers[name]) for name in names)
            named = [exp.alias_(value, name, copy=False) for name, value in values if value]
            select = exp.select(*(first if step == 1 else [exp.Star()]), *named, copy=False)
            select = select.from_(source, copy=False)
            if self.dialect == "postgres":  # Or it would compute a helper again for each use.
                select = select.offset(0, copy=False)
            for search in (search for search in self._searches if steps[search.names[0]] == step):
                tables.append((name := f"{_PREFIX}rows_{len(tables)}", select))
                select = _beside_search(name, search.names, search.select(exp.to_table(name)))
            source = select.subquery(f"step_{step}", copy=False)
        query = exp.select(last, *self._outputs(added), copy=False).from_(source, copy=False)
        for name, select in tables:
            query = query.with_(name, select, copy=False)
        try:
            options: dict[str, Any] = {
                "pretty": not steps,
                "unsupported_level": sqlglot.ErrorLevel.RAISE,
            }
            return query.sql(self.dialect, copy=False, **options)
        except sqlglot.UnsupportedError as error:
            reason = str(error).partition("\n")[0]
            raise ParameterError(f"This model has no SQL in {self.dialect}: {reason}.") from None


def _inlined(values: Mapping[str, Sql], node: Sql) -> Sql:
    return (
        values[node.name].copy() if isinstance(node, exp.Column) and node.name in values else node
    )


def _beside_search(table: str, names: Sequence[str], search: Sql) -> Sql:
    search.set("expressions", list(map(exp.alias_, search.expressions, names)))
    joined = search.subquery(f"{table}_search", copy=False)
    return exp.select(exp.Star()).from_(table).join(joined, join_type="cross", copy=False)


def _escape(match: re.Match[str]) -> str:
    return f"\\u{ord(match[0]):04x}"


def _named(table: Sql, name: str) -> Sql:
    table.set("alias", exp.TableAlias(this=exp.to_identifier(name)))
    return table


def at(helper: str) -> Sql:
    return exp.Column(this=exp.Identifier(this=helper))


def whole(number: SupportsInt) -> Sql:
    return exp.Literal(this=str(int(number)), is_string=False)


def double(number: float) -> Sql:
    """With an exponent, so that it is not read as a decimal."""
    text = repr(float(number))
    return exp.Literal(this=text if "e" in text else f"{text}e0", is_string=False)


def cast(value: Sql, kind: str) -> Sql:
    return exp.Cast(this=value, to=exp.DataType.build(kind))


def case(pairs: Sequence[tuple[Sql, Sql]], otherwise: Sql) -> Sql:
    ifs = [exp.If(this=test, true=value) for test, value in pairs]
    return exp.Case(ifs=ifs, default=otherwise) if ifs else otherwise


def by_position(position: Sql, values: Sequence[Sql]) -> Sql:
    ifs = [exp.If(this=whole(place), true=value) for place, value in enumerate(values)]
    return exp.Case(this=position, ifs=ifs)


def folded(operator: Any, parts: Sequence[Sql]) -> Sql:
    """In halves, since databases limit how deep an expression is."""
    if len(parts) == 1:
        return parts[0]
    halves = (
        folded(operator, half) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :])
    )
    first, second = (
        exp.Paren(this=half) if isinstance(half, exp.Binary) else half for half in halves
    )
    return operator(this=first, expression=second)


def total(*parts: Sql) -> Sql:
    return folded(exp.Add, parts) if parts else double(0)


def product(*parts: Sql) -> Sql:
    return folded(exp.Mul, parts)


def clipped(value: Sql, low: Sql | None, high: Sql | None) -> Sql:
    for function, bound in ((exp.Greatest, low), (exp.Least, high)):
        if bound is not None:
            value = function(this=value, expressions=[bound], ignore_nulls=True)
    return value


@cache
def _parsed(template: str, dialect: str) -> Sql:
    return parse_one(template, dialect)


def filled(template: str, dialect: str = "", **parts: Any) -> Sql:
    """Text names a helper, and a float is a double."""
    makers: dict[type, Any] = {str: at, float: double, int: whole}
    made = {
        name: makers[type(part)](part) if type(part) in makers else part
        for name, part in parts.items()
    }
    return exp.replace_placeholders(_parsed(template, dialect), **made)
