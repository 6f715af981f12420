site_name: clvspark
site_description: What each customer is worth, from a log of orders
site_dir: out/site
theme: readthedocs
markdown_extensions: [tables]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            force_inspection: true  # Some signatures and docstrings are completed on import.
            inherited_members: true
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
nav:
  - index.md
  - Start:
      - tutorial.md
      - concepts.md
  - How to:
      - exports.md
      - input.md
      - planning.md
      - querying.md
      - report.md
      - validation.md
      - schedules.md
      - covariates.md
      - histograms.md
      - python.md
      - migrating.md
      - running.md
      - operations.md
      - clusters.md
      - serving.md
      - upgrading.md
  - How it works:
      - aggregation.md
      - calibration.md
      - models.md
      - pooling.md
      - performance.md
      - architecture.md
  - Reference:
      - reference/settings.md
      - reference/tables.md
      - reference/commands.md
      - reference/api.md
      - glossary.md
      - bibliography.md
