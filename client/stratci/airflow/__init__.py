"""The provider for Apache Airflow 3.1 or later. `hooks.StratciHook` and the two operators of `operators` are public.

Airflow imports this module while it is itself starting, so it must import nothing of Airflow's.
"""

from typing import Any


def get_provider_info() -> dict[str, Any]:
    """Return the metadata that Airflow loads through the entry point `apache_airflow_provider`."""
    return {
        "package-name": "stratci",
        "name": "stratci",
        "description": "Confidence intervals for stratified trials with a binary outcome",
        "hooks": [{"integration-name": "stratci", "python-modules": ["stratci.airflow.hooks"]}],
        "operators": [{"integration-name": "stratci", "python-modules": ["stratci.airflow.operators"]}],
        "connection-types": [
            {
                "connection-type": "stratci",
                "hook-name": "stratci",
                "hook-class-name": "stratci.airflow.hooks.StratciHook",
                "ui-field-behaviour": {
                    "hidden-fields": ["login", "schema"],
                    "relabeling": {"password": "Token"},
                    "placeholders": {"port": "50051", "extra": '{"ca": "/etc/stratci/ca.pem"}'},
                },
            }
        ],
    }
