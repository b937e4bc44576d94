site_name: torchcredo
site_description: How likely is this decision to turn out not optimal?
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            filters:
              - "!^_"
              # Public only for the library's other parts.
              - "!^(after|advise|at|calibration|fit_rows|layout|recommendation|sampling_methods|short_names|terms|varying)$"
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Worked examples: [battery.md, warehouses.md, portfolio.md, routes.md]
  - Deciding: [advice.md, monitor.md, guarantees.md, reports.md]
  - Problems: [problems.md, model-files.md, cvxpy.md]
  - Models and training: [models.md, layer.md, saving.md]
  - Without Python: [command.md, tables.md]
  - Measurements: [results.md, paper.md, performance.md]
  - architecture.md
  - reference.md
