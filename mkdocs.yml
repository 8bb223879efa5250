# `make docs` builds this into site/. docs/hooks.py adds the README, the notebooks and the reference.
site_name: unfolded-sbl
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # so that the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub

plugins:
  - search:
      separator: '[\s\-.,()=_]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_labels: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }

nav:
  - Home: index.md
  - how-it-works.md
  - Guide:
      - which-call.md
      - guide/channels.md
      - guide/directions.md
      - guide/images.md
      - guide/spectra.md
      - guide/brain.md
      - guide/regression.md
      - guide/own-signals.md
  - Topics:
      - recover: recover.md
      - structure.md
      - noise.md
      - operators.md
      - sources.md
      - sklearn.md
      - files.md
      - pytorch.md
      - training.md
      - own-signals.md
  - Results:
      - field-data.md
      - performance.md
      - model-card.md
  - API:
      - api.md
      - reference/unfolded_sbl.md
      - reference/unfolded_sbl.operators.md
      - reference/unfolded_sbl.sklearn.md
      - reference/unfolded_sbl.sources.md
      - reference/unfolded_sbl.baselines.md
      - reference/unfolded_sbl.synthetic.md
      - reference/unfolded_sbl.io.md
  - Notebooks:
      - Quick start: notebooks/1_quick_start.md
      - An ECG and a photograph: notebooks/2_ecg_and_photograph.md
      - notebooks/3_direction_finding.md
      - A learned sensing matrix: notebooks/4_learned_sensing_matrix.md
      - An MRI slice: notebooks/5_mri.md
  - The paper:
      - paper.md
      - reproduction.md
      - Its measurements: reproduction-tables.md
      - baselines.md
  - architecture.md
