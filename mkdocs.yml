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
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - problems.md
  - model-files.md
  - cvxpy.md
  - models.md
  - guarantees.md
  - layer.md
  - reports.md
  - saving.md
  - command.md
  - tables.md
  - results.md
  - performance.md
  - architecture.md
  - reference.md
