# `make docs` builds this site. The hooks in website/ add what docs/ does not hold.
site_name: lagfem
site_description: Gradient flows on a mesh that moves with the material, for FEniCSx
site_dir: build/site
# Plain file names let the site be opened from disk, and keep the paths in <img> tags valid.
use_directory_urls: false

# Every page in docs/ needs a line here.
nav:
  - Home: index.md
  - User's guide:
      - installation.md
      - tutorial.md
      - meshes.md
      - equations.md
      - coupling.md
      - fronts.md
      - data.md
      - running.md
      - results.md
      - case-files.md
      - accuracy.md
      - held-mesh.md
      - mesh-changes.md
      - cluster.md
      - failures.md
  - Gallery:
      - gallery/index.md
  - Reference:
      - api.md
      - files.md
      - solver.md
      - method.md
      - validation.md
      - performance.md
      - contributing.md
  - Docstrings:
      - reference/lagfem.md
      - reference/lagfem.kernels.md
      - reference/lagfem.meshes.md
not_in_nav: /source/

# Any warning fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The theme would otherwise fetch its fonts from the network.
  font: false
  icon:
    logo: material/vector-triangle
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes

markdown_extensions:
  - md_in_html
  - toc:
      permalink: true
      # The same anchors as on GitHub, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

# links.py comes after the hooks that make pages, because it rewrites their links too.
hooks:
  - website/gallery.py
  - website/reference.py
  - website/links.py
  - website/maths.py
  - website/assets.py

watch: [README.md, demos, lagfem, website]
