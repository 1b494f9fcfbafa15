site_name: re-dist
use_directory_urls: false # so that the site also works as files on a disk
hooks: [docs/generate.py]
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: README.md
  - Tasks:
      - tasks/build-an-index.md
      - tasks/choose-a-factory.md
      - tasks/train-for-queries.md
      - tasks/update-an-index.md
      - tasks/cluster-a-table.md
      - tasks/run-on-a-cluster.md
      - tasks/switch.md
      - tasks/troubleshooting.md
      - tasks/compress-vectors.md
      - tasks/lance.md
  - Other problems:
      - least-squares.md
      - sharded.md
      - registration.md
      - deblurring.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/formats.md
      - reference/outputs.md
      - reference/indexes.md
      - reference/presets.md
      - reference/jobs.md
      - reference/stores.md
      - reference/deployment.md
      - reference/scikit-learn.md
  - How it works:
      - method.md
      - training.md
      - architecture.md
      - benchmarks.md
      - paper.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
