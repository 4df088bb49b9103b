site_name: diffmc
site_description: Differentiable Monte Carlo pricing in JAX
use_directory_urls: false

theme:
  name: readthedocs

nav:
  - Getting started: index.md
  - Guide:
      - pricing.md
      - warnings.md
      - models.md
      - composing.md
      - rough.md
      - products.md
      - rates.md
      - inputs.md
      - dates.md
      - market.md
      - files.md
      - early-exercise.md
      - exposure.md
      - greeks.md
      - samplers.md
      - variance-reduction.md
      - multilevel.md
      - calibration.md
      - leverage.md
      - clusters.md
      - extending.md
  - Background:
      - speed.md
      - papers.md
      - architecture.md
      - compatibility.md
  - API reference:
      - api/diffmc.md
      - api/analytic.md
      - api/market.md
      - api/extend.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^(rules|discretise|schedule|cashflows|layout|draw|ready|surrogate)$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
