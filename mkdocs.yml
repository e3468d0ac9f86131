# `make docs` builds the manual into build/manual. Any warning, such as a broken link, fails the build.
site_name: nearfix
site_dir: build/manual
strict: true
use_directory_urls: false # so that the pages open from the disk
exclude_docs: hooks/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the pages load nothing from the internet
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # the same anchors as GitHub's

hooks:
  - docs/hooks/examples.py
  - docs/hooks/reference.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [shared]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_style: null
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Add an estimator: tutorial-estimator.md
      - Examples: examples/README.md
      - Demo and simulator: demo.md
      - Glossary: glossary.md
      - Upgrading: upgrading.md
  - Your radios:
      - Planning a site: plan.md
      - The site file: site.md
      - Front ends: radios.md
      - Snapshots: snapshots.md
      - Recordings: recordings.md
      - Ray tracers: ray-tracers.md
      - Real arrays: real-arrays.md
      - Calibration: calibration.md
      - Measured rooms: measured.md
  - Positions:
      - Locating: locate.md
      - Hints: hints.md
      - Tracks: tracking.md
      - Location formats: location-formats.md
  - Live services:
      - API: api.md
      - MQTT: mqtt.md
      - Operations: operations.md
      - Deployment: deployment.md
      - Backup: backup.md
  - How it works:
      - Method: method.md
      - Fusion: fusion.md
      - Walls: walls.md
      - Results: results.md
      - Your own estimator or fusion: extending.md
      - Architecture: architecture.md
  - Python: # docs/hooks/reference.py adds a page here for each section of python.md
      - All names: python.md
