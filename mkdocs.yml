# `mkdocs serve` shows the docs as a site, and `mkdocs build` writes it to site/.
site_name: saloc-torch
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]
watch: [README.md, CONTRIBUTING.md, examples, saloc_torch]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
not_in_nav: /source/

theme:
  name: material
  font: false
  features: [navigation.footer, navigation.indexes, content.code.copy, search.highlight]
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_pages.py]
            heading_level: 1
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            members_order: source
            filters: ["!^_", "!^(assembled|decide|solve_among|for_target|advance|by_cohort|step_batch)$"]  # these are internal
            merge_init_into_class: true
            separate_signature: true
            docstring_options: {warnings: false}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Getting started: getting-started.md
  - Tutorial: tutorial.md
  - Following a target:
      - tracker.md
      - sightings.md
      - control.md
      - camera.md
      - crowds.md
      - teams.md
      - vehicles.md
      - policies.md
  - Predictors:
      - adaptive.md
      - method.md
      - regret.md
      - pools.md
      - baselines.md
      - extending.md
      - tuning.md
      - speed.md
  - Studies:
      - tracks.md
      - forecasting.md
      - comparing.md
      - reports.md
  - Flying:
      - flying.md
      - flight-safety.md
      - emulator.md
      - motion-capture.md
      - ros.md
  - Results:
      - results/README.md
      - results/motion.md
      - results/scenarios.md
      - results/sensing.md
      - results/control.md
      - results/crowds.md
      - results/teams.md
      - results/flight.md
      - results/tuning.md
      - results/speed.md
      - claims.md
      - neural-or-rff.md
  - Look up:
      - glossary.md
      - api.md
      - formats.md
  - API reference: []  # scripts/site_pages.py adds a page for each public name
  - Developing:
      - contributing.md
      - architecture.md
