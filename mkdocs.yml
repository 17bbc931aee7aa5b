site_name: jnis
site_description: Nonparametric importance sampling for JAX
docs_dir: build/docs
theme:
  font: false
  features: [content.code.copy]
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.details
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 2
            docstring_options: {warnings: false}
nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - How to:
      - how-to/risk.md
      - how-to/reliability.md
      - how-to/posterior.md
      - how-to/events.md
      - how-to/sensitivity.md
  - simulators.md
  - Gallery: examples.md
  - limits.md
  - Reference:
      - Overview: api.md
      - Docstrings: docstrings.md
  - methods.md
  - benchmarks.md
  - glossary.md
  - architecture.md
  - Contributing: contributing.md
