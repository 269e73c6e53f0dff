site_name: tvbo
site_description: Time-variant reliability analysis and design of expensive simulators

theme:
  name: readthedocs

markdown_extensions:
  - admonition
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials:
      - study-files.md
      - tutorial-probability.md
      - tutorial-design.md
      - tutorial-sea-states.md
  - Guides:
      - problems.md
      - life.md
      - inputs.md
      - beyond-one-margin.md
      - simulators.md
      - tables.md
      - reports.md
      - methods.md
      - acquisitions.md
      - estimators.md
      - comparing.md
  - Evidence:
      - results.md
      - experiments.md
      - limits.md
      - limit-theorems.md
      - mooring.md
  - Reference:
      - architecture.md
      - api.md
