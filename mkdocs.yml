site_name: plog-sequencer
strict: true
use_directory_urls: false  # So that the site also opens from the disk.
theme:
  name: readthedocs
  highlightjs: false  # It would be loaded from another host.
hooks: [mkdocs_hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__init__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            preload_modules: [projections, storage_adapters]
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: README.md
  - Start: [tutorial.md, choosing.md, glossary.md]
  - "Guides: documents":
      [documents.md, series.md, django.md, sqlalchemy.md, moving-in.md]
  - "Guides: events": [embedding.md, following.md, own-log.md]
  - "Guides: running it":
      [backends.md, deployment.md, server.md, workers.md, observability.md, archive.md, recovery.md,
       upgrading.md]
  - Reference:
      [api.md, errors.md, settings.md, messages.md, sqlite.md, postgresql.md, kafka.md, redis.md,
       formats.md]
  - Explanation:
      [guarantees.md, transactions.md, architecture.md, performance.md, verification.md,
       CONTRIBUTING.md]
