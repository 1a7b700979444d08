"""Runs the stages under Prefect, once or on a schedule, in this process or on a Dask cluster."""
