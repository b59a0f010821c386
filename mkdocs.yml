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
  - The equation:
      - models.md
      - laws.md
      - walls-and-events.md
      - delays-and-mean-fields.md
      - large-systems.md
  - Running it:
      - schemes.md
      - adaptive.md
      - path-statistics.md
      - ensembles.md
      - reproducibility.md
      - clusters.md
  - Asking about it:
      - studies.md
      - expectations.md
      - sensitivities.md
      - exit-times.md
      - rare-events.md
      - invariant-measure.md
      - densities.md
      - step-error.md
      - convergence.md
      - assumptions.md
  - Data:
      - fitting.md
      - hidden-states.md
  - Reference:
      - api.md
      - limits.md
      - performance.md
      - methods.md
      - calibration.md
      - paper.md
  - Development:
      - architecture.md
      - benchmark.md
