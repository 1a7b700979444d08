"""The stages as plain functions, and the Prefect flows over them. Only `orchestration` imports Prefect."""

import os

# Prefect reports usage unless it is told not to, and reads these when it is first imported.
for _name, _value in {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DO_NOT_TRACK": "1",
}.items():
    os.environ.setdefault(_name, _value)
