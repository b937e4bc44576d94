site_name: torchcredo
site_description: The best plan that your forecast allows, with a certificate of its risk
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
              - "!^(after|advise|at|calibration|fit_rows|layout|ranks_by_risk|sampling_methods|short_names|terms|varying)$"
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Worked examples: [orders.md, warehouses.md, battery.md, routes.md, portfolio.md]
  - Describe the job: [problems.md, data.md, models.md]
  - Decide: [advice.md, choosing.md, monitor.md, reports.md, layer.md, command.md]
  - Understand: [guarantees.md, mathematics.md, glossary.md]
  - reference.md
  - architecture.md
  - Appendix:
      - Measurements: [appendix/results.md, appendix/performance.md, appendix/paper.md]
      - Input: [appendix/model-files.md, appendix/tables.md, appendix/labels.md, appendix/options.md]
      - Output: [appendix/outputs.md, appendix/storage.md]
      - Methods:
          - appendix/solvers.md
          - appendix/margins.md
          - appendix/models.md
          - appendix/layer.md
          - appendix/monitors.md
          - appendix/parallel.md
