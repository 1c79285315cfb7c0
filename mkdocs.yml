site_name: eegemo
site_description: Emotion recognition from EEG, with scores that can be believed
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site.py]
watch: [README.md, conf, eegemo]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false # the pages load nothing from other hosts
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start: [{Overview: index.md}, tutorial.md, machines.md]
  - Reproduce a table: [benchmarks.md, datasets.md, methods.md, results.md]
  - Build a method: [own_models.md, own_methods.md, sweeps.md, plugins.md]
  - Analyse a study: [study.md, recordings.md, signal.md, evaluation.md, audit.md]
  - Run live: [live.md]
  - Reference:
      [keys.md, api.md, reference.md, performance.md, glossary.md, upgrading.md, architecture.md]
