site_name: econml-cqc
theme: readthedocs
nav:
  - index.md
  - concept.md
  - examples.md
  - econml.md
  - dowhy.md
  - ab-tests.md
  - binary-outcomes.md
  - missing-outcomes.md
  - overlap.md
  - censoring.md
  - instruments.md
  - before-after.md
  - event-studies.md
  - doses.md
  - models.md
  - inference.md
  - tables.md
  - gains.md
  - refuting.md
  - plots.md
  - inputs.md
  - storage.md
  - scaling.md
  - method.md
  - benchmarks.md
  - paper.md
  - architecture.md
  - reference.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            show_root_heading: true
            show_source: false
            heading_level: 3
