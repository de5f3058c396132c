site_name: gpytorch_localgrid
site_dir: build/site
use_directory_urls: false  # so that the site also opens from disk
exclude_docs: |
  site/*.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network; Pygments does the job at build time
  navigation_depth: 3
extra_css: [site/style.css]

hooks: [docs/site/project_files.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that a git host makes, accents included.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters:
              - "!^_"
              # What only torch, GPyTorch or Lightning call.
              - "!^([gs]et_extra_state|has_lengthscale|is_stationary|solves_directly)$"
              - "!^(on_.*|setup|configure_optimizers|(training|validation|test)_step)$"
            heading_level: 2
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_attribute_values: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Start:
      - choosing.md
      - python.md
      - command-line.md
      - conventions.md
  - Models:
      - LocalGridGP: localgrid-gp.md
      - GMRF: gmrf.md
      - Fusion: fusion.md
      - OccupancyGP: occupancy.md
      - IFOM: ifom.md
      - MagneticFieldGP: magnetic.md
      - Noisy inputs: noisy-inputs.md
      - SLAM: slam.md
      - Localization: localization.md
      - OnlinePITC: pitc.md
  - With other libraries:
      - gpytorch.md
      - lightning.md
      - botorch.md
      - cluster.md
      - operators.md
  - Files:
      - tables.md
      - geodata.md
      - scan-files.md
      - bags.md
      - exports.md
      - map-files.md
  - API reference:
      - Overview: api/index.md
      - api/maps.md
      - api/occupancy.md
      - api/arrays.md
      - api/navigation.md
      - api/kernels.md
      - api/fusion.md
      - api/integrations.md
  - The project:
      - benchmarks.md
      - limits.md
      - architecture.md
