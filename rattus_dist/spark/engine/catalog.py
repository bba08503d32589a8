"""Writing scores to a table of the session's catalog, so that it appears whole or not at all."""

import uuid
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.markers import not_ours
from rattus_dist.spark.engine.sessions import active_session, spark_action

_SIGNATURE = "rattus_dist.output", "scores"


def places_of_table(name: str) -> list[str]:
    """Its full name, and the folders that hold its rows. A view has those of what it reads."""
    session = active_session()
    try:
        table, files = session.catalog.getTable(name), session.table(name).inputFiles()
        described = session.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
    except AnalysisException as error:
        raise DataError(f"Cannot open the table {name}: {str(error).splitlines()[0]}") from None
    full_name = "/".join([table.catalog or "", *(table.namespace or ()), table.name]).lower()
    locations = [row[1] for row in described if row[0] == "Location" and "/" in row[1]]
    folders = {unquote(file).rpartition("/")[0] for file in files}
    return [f"table://{full_name}", *(locations or sorted(folders))]


def require_replaceable(name: str, inputs: Sequence[str], overwrite: bool) -> None:
    session = active_session()
    try:
        if not session.catalog.tableExists(name):
            return
    except AnalysisException as error:
        raise ParameterError(
            f"Cannot write the table {name}: {str(error).splitlines()[0]}"
        ) from None
    for place in places_of_table(name):
        require_apart(place, inputs)
    properties = session.sql(f"SHOW TBLPROPERTIES {name}").collect()
    if not (overwrite or _SIGNATURE in map(tuple, properties)):
        raise not_ours(f"The table {name}", session.table(name).columns)


def replace_table(frame: Any, name: str) -> int:
    """Gives the row count."""
    session = frame.sparkSession
    draft = _beside(name, "draft")
    try:
        with spark_action(session, "Scoring"):
            frame.write.saveAsTable(draft)
            if not (n_rows := session.table(draft).count()):
                raise DataError("The table has no rows to score.")
            _publish(session, draft, name)
    except AnalysisException as error:
        raise DataError(f"Cannot write the table {name}: {str(error).splitlines()[0]}") from None
    finally:
        session.sql(f"DROP TABLE IF EXISTS {draft}")
    return n_rows


def _publish(session: Any, draft: str, name: str) -> None:
    try:
        session.table(draft).writeTo(name).tableProperty(*_SIGNATURE).createOrReplace()
    except AnalysisException as error:
        if "does not support" not in str(error):
            raise
        # Spark's own catalog cannot replace a table in one step, as Iceberg's and Delta's can.
        _swap_in(session, draft, name)


def _swap_in(session: Any, draft: str, name: str) -> None:
    old, exists = _beside(name, "old"), session.catalog.tableExists(name)
    session.sql("ALTER TABLE {} SET TBLPROPERTIES ('{}' = '{}')".format(draft, *_SIGNATURE))
    if exists:
        session.sql(f"ALTER TABLE {name} RENAME TO {old}")
    try:
        session.sql(f"ALTER TABLE {draft} RENAME TO {name}")
    except BaseException:
        if exists:
            session.sql(f"ALTER TABLE {old} RENAME TO {name}")
        raise
    session.sql(f"DROP TABLE IF EXISTS {old}")


def _beside(name: str, word: str) -> str:
    return f"{name.removesuffix('`')}_{word}_{uuid.uuid4().hex[:8]}{'`' * name.endswith('`')}"
