# Deployments for a process work pool named "carruthers". From the checkout, with the three variables below set:
#   prefect deploy --all --prefect-file flows/prefect.yaml
name: carruthers-tomo

definitions:
  pool: &pool
    name: carruthers
    job_variables:
      env:
        PREFECT_LOGGING_EXTRA_LOGGERS: carruthers_tomo
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
        DO_NOT_TRACK: "1"
  one_at_a_time: &one_at_a_time
    limit: 1
    collision_strategy: CANCEL_NEW

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $CARRUTHERS_CHECKOUT }}"

deployments:
  - name: quiet
    entrypoint: flows/update.py:update
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    schedules:
      - cron: "0 */6 * * *"
        timezone: UTC
    parameters:
      inputs: ["{{ $CARRUTHERS_ARCHIVE }}"]
      out: "{{ $CARRUTHERS_OUTPUT }}/quiet"
      config: configs/quiet.toml

  - name: storm
    entrypoint: flows/update.py:update
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    schedules:
      - cron: "30 2 * * *"
        timezone: UTC
        active: false
    parameters:
      inputs: ["{{ $CARRUTHERS_ARCHIVE }}"]
      out: "{{ $CARRUTHERS_OUTPUT }}/storm"
      config: configs/storm.toml
