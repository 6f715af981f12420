# A nightly job on serverless compute. From this folder: databricks bundle deploy --target prod
# Written from Databricks' documentation. It has not been deployed to a workspace.
bundle:
  name: clvspark

variables:
  orders:
    description: The table of transactions
    default: main.sales.orders
  schema:
    description: The catalog and schema for the results
    default: main.clv

artifacts:
  clvspark:
    type: whl
    path: .
    dynamic_version: true      # Serverless compute keeps a wheel until its version changes.
    # Without the spark extra: installing PySpark there stops the session.
    build: python3 -m pip wheel --no-deps --wheel-dir dist ../..

resources:
  jobs:
    clvspark:
      name: clvspark
      schedule:
        quartz_cron_expression: "0 0 3 * * ?"
        timezone_id: UTC
      max_concurrent_runs: 1   # two runs on one output would stop each other
      queue:
        enabled: true
      environments:
        - environment_key: clvspark
          spec:
            environment_version: "4"
            dependencies:
              - ./dist/*.whl
      tasks:
        - task_key: run
          environment_key: clvspark
          max_retries: 1       # a rerun finishes what an interrupted run began
          python_wheel_task:
            package_name: clvspark
            entry_point: clvspark
            parameters:
              - run
              - ${workspace.file_path}/settings.yaml
              - --set
              - input.table=${var.orders}
              - output.schema=${var.schema}

targets:
  dev:
    default: true
    mode: development          # pauses the schedule
    variables:
      schema: main.clv_dev
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
