site_name: levysde
site_description: Stiff stochastic differential equations with Lévy noise

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.details
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [tools/typeset.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # Read from the source, so that the manual builds without compiling anything.
          paths: [python]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
      - gallery.md
      - migrating.md
  - Models:
      - models.md
      - laws.md
      - schemes.md
      - adaptive.md
      - walls-and-events.md
      - path-statistics.md
      - delays-and-mean-fields.md
      - large-systems.md
      - ensembles.md
  - Answers:
      - studies.md
      - expectations.md
      - sensitivities.md
      - exit-times.md
      - rare-events.md
      - invariant-measure.md
      - step-error.md
      - densities.md
      - fitting.md
      - hidden-states.md
      - convergence.md
      - assumptions.md
      - paper.md
  - Reference:
      - performance.md
      - reproducibility.md
      - clusters.md
      - limits.md
      - api.md
  - Development:
      - architecture.md
      - benchmark.md
