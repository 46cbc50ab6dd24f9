site_name: econml-cqc
theme: readthedocs
nav:
  - index.md
  - Tutorial:
      - tutorial.md
      - concept.md
      - examples.md
  - How to fit:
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
      - scaling.md
  - How to report and check:
      - tables.md
      - plots.md
      - inference.md
      - gains.md
      - refuting.md
  - Method:
      - method.md
      - thresholds.md
      - benchmarks.md
      - paper.md
  - Reference:
      - inputs.md
      - storage.md
      - reference.md
      - architecture.md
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
