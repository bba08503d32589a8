"""Nightly retraining in Airflow 3. A rejection is a skipped task; a failure is retried."""

from datetime import datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG(
    "uplift",
    schedule="30 2 * * *",
    start_date=datetime(2026, 1, 1),
    catchup=False,
    max_active_runs=1,
):
    BashOperator(
        task_id="retrain",
        bash_command="rattus-dist retrain /srv/uplift/retrain.toml",
        skip_on_exit_code=3,
        execution_timeout=timedelta(hours=6),
        retries=2,
        retry_delay=timedelta(minutes=10),
    )
