"""From a file with a row for each subject to a report, on the server of the connection `stratci_default`."""

from datetime import timedelta

from airflow.sdk import DAG, Param, task

from stratci.airflow.operators import StratciIntervalOperator

with DAG(
    "trial_report",
    params={"subjects": Param(type="string"), "report": Param(type="string"), "confidence": 0.95},
    default_args={"retries": 3, "retry_delay": timedelta(minutes=1)},
):
    response = StratciIntervalOperator(
        task_id="response",
        file="{{ params.subjects }}",
        arm="arm",
        treated="active",
        outcome="response",
        event="yes",
        stratum="site",
        confidence="{{ params.confidence }}",
        report="{{ params.report }}",
    )

    @task
    def shows_benefit(result: dict) -> bool:
        return float(result["interval"]["lower"]) > 0

    shows_benefit(response.output)
