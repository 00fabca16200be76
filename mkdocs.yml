site_name: jaxloc
site_description: A differentiable seismic event locator
strict: true
use_directory_urls: false  # So that the built site opens from a folder, with no server.
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
hooks: [docs/api.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/api.py:FencedExamples"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]

nav:
  - Overview: index.md
  - tutorial.md
  - other-locators.md
  - Tasks:
      - locating.md
      - uncertainty.md
      - posterior.md
      - search.md
      - joint.md
      - calibration.md
      - relocation.md
      - figures.md
      - solvers.md
      - scale.md
  - Models:
      - global-models.md
      - layered-models.md
      - three-dimensional-models.md
      - errors.md
  - Reference:
      - command-line.md
      - tables.md
      - files.md
      - conventions.md
      - equations.md
      - python.md
      - api.md
      - methods.md
  - The project:
      - validation.md
      - benchmarks.md
      - architecture.md
