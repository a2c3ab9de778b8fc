site_name: pymc-laplace
site_description: Spatial and other generalised linear mixed models in PyMC
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # GLMM takes its own in __new__
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Gallery:
      - gallery/index.md
      - gallery/prevalence.md
      - gallery/disease_map.md
      - gallery/seasonal_map.md
      - gallery/space_time_survey.md
      - gallery/point_pattern.md
      - gallery/random_slopes.md
      - gallery/zero_inflation.md
      - gallery/joint_species.md
      - gallery/existing_model.md
  - Guides:
      - tutorial.md
      - formulas.md
      - structures.md
      - marginalize.md
      - data.md
      - families.md
      - predictors.md
      - space_time.md
      - geometry.md
      - smooths.md
      - point_patterns.md
      - methods.md
      - nuts.md
      - prediction.md
      - grids.md
      - inference.md
      - means.md
      - migration.md
      - troubleshooting.md
  - Evidence:
      - performance.md
      - studies.md
      - limitations.md
  - Reference:
      - model.md
      - reference.md
      - glossary.md
      - bibliography.md
      - architecture.md
      - extending.md
