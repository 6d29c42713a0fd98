site_name: jaxsensi
theme: readthedocs
exclude_docs: "*.py"

nav:
  - index.md
  - Tutorial: tutorial.md
  - recipes.md
  - glossary.md
  - choosing.md
  - models.md
  - intervals.md
  - tables.md
  - observed.md
  - plain-runs.md
  - surrogates.md
  - shapley.md
  - rare-events.md
  - gradients.md
  - scale.md
  - command.md
  - migrating.md
  - interface.md
  - reference.md
  - formulas.md
  - architecture.md
  - benchmarks.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false }
            filters: ["!^_[^_]", "!^__(?!getitem__)", "!^(static|replace)$"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
