site_name: nmefld-xr
site_description: Electronic friction and Langevin dynamics with memory
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: /site/*.py
hooks: [docs/site/pages.py]
extra_css: [site/style.css]
validation:
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            force_inspection: true
            heading_level: 1
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
# pages.py adds the gallery and the reference.
nav:
  - index.md
  - tutorial.md
  - Physics: [theory.md, methods.md, decomposition.md, heom.md, paper.md]
  - Input: [models.md, files.md, heom-folders.md, datasets.md]
  - Results: [verdict.md, analysis.md, transport.md, surfaces.md, rates.md, atomistic.md]
  - Running: [studies.md, clusters.md, store-format.md]
  - Accuracy and speed: [validation.md, benchmarks.md]
  - interface.md
  - architecture.md
