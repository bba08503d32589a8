"""Writing scores to a table of the session's catalog, so that it appears whole or not at all."""

import uuid
from typing import Any

from pyspark.errors import AnalysisException

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.spark.engine.sessions import spark_action


def replace_table(frame: Any, name: str) -> int:
    """Gives the row count. Only a table that has an uplift column is replaced."""
    session = frame.sparkSession
    try:
        exists = session.catalog.tableExists(name)
    except AnalysisException as error:
        raise ParameterError(
            f"Cannot write the table {name}: {str(error).splitlines()[0]}"
        ) from None
    if exists and not any(one.startswith("uplift") for one in session.table(name).columns):
        raise ParameterError(f"The table {name} holds something other than scores; name a new one.")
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
        session.table(draft).writeTo(name).createOrReplace()
    except AnalysisException as error:
        if "does not support" not in str(error):
            raise
        # Spark's own catalog cannot replace a table in one step, as Iceberg's and Delta's can.
        _swap_in(session, draft, name)


def _swap_in(session: Any, draft: str, name: str) -> None:
    old, exists = _beside(name, "old"), session.catalog.tableExists(name)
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
